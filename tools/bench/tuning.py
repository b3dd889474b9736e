"""Search a peer's builds and query settings once, and keep the few that a timed run has to repeat."""

from __future__ import annotations

import json
import math
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from tools import common
from tools.bench import cache
from tools.bench.command import progress
from tools.bench.curves import REPORTED, Point, time_at
from tools.bench.rivals import Peer, Setting
from tools.bench.rivals.base import describe

_SAMPLE = 200  # queries that a setting is first tried on
_LEVELS = (0.8, 0.9, 0.98, 0.99)  # the rest of the plotted curve
_FINALISTS = 3  # ladders that the timed run repeats around each level, in case noise misranked them
_HOPELESS_SECONDS = 0.1


@dataclass(frozen=True)
class Trial:
    build: Setting
    setting: Setting
    recall: float
    seconds: float

    @property
    def point(self) -> Point:
        return Point(self.recall, self.seconds, describe(self.build | self.setting))


class _Tuner:
    def __init__(self, peer: Peer, root: Path, data: common.Dataset, k: int) -> None:
        self._peer, self._data, self._k = peer, data, k
        self._queries = data.prepared(data.queries)
        self._indexes = [(build, peer.open(root, data, build)) for build in peer.builds(data)]
        self._tried: list[Trial] = []
        self._confirmed: dict[str, Trial] = {}

    def shortlist(self) -> list[Trial]:
        climbs = [
            (build, ladder, self._climb(build, ladder))
            for build, _ in self._indexes
            for ladder in self._peer.ladders(build, self._k)
        ]
        chosen = []
        for level in REPORTED:
            climbs.sort(key=lambda climb: time_at((trial.point for trial in climb[2]), level))
            chosen += [trial for climb in climbs[:_FINALISTS] for trial in self._bracket(*climb, level)]
        highest = max(trial.recall for trial in self._tried)
        for level in _LEVELS:
            reaching = [trial for trial in self._tried if trial.recall >= min(level, highest)]
            fastest = min(reaching, key=lambda trial: trial.seconds)
            chosen.append(self._confirm(fastest.build, fastest.setting))
        return list({trial.point.setting: trial for trial in chosen}.values())

    def _try(self, build: Setting, setting: Setting, count: int) -> Trial:
        index = next(index for other, index in self._indexes if other == build)
        search = self._peer.searcher(index, setting, self._k)
        queries = self._queries[:count]
        start = time.process_time()  # less disturbed by other work on the machine than the wall clock
        found = [search(query) for query in queries]
        seconds = (time.process_time() - start) / len(queries)
        return Trial(build, setting, common.recall(found, self._data.truth[:count], self._k), seconds)

    def _confirm(self, build: Setting, setting: Setting) -> Trial:
        key = describe(build | setting)
        if key not in self._confirmed:
            self._confirmed[key] = self._try(build, setting, len(self._queries))
        return self._confirmed[key]

    def _climb(self, build: Setting, ladder: list[Setting]) -> list[Trial]:
        """Raise the effort until recall is full or stalls, or other settings are clearly better."""
        points = [trial.point for trial in self._tried]
        limit = min(1.5 * time_at(points, _LEVELS[-1]), 16 * time_at(points), _HOPELESS_SECONDS)
        self._try(build, ladder[len(ladder) // 3], _SAMPLE)  # fills the peer's own caches
        trials: list[Trial] = []
        for setting in ladder:
            trials.append(last := self._try(build, setting, _SAMPLE))
            stalled = len(trials) > 4 and last.recall > 0.5 and last.recall - trials[-5].recall < 0.002
            if last.recall >= _LEVELS[-1] or stalled or last.seconds > limit:
                break
        self._tried += trials
        return trials

    def _bracket(
        self, build: Setting, ladder: list[Setting], trials: list[Trial], level: float
    ) -> list[Trial]:
        """The neighbouring settings whose recall over all the queries encloses the level."""
        if math.isinf(time_at((trial.point for trial in trials), level)):
            return []
        rung = next(rung for rung, trial in enumerate(trials) if trial.recall >= level)
        while rung > 0 and self._confirm(build, ladder[rung - 1]).recall >= level:
            rung -= 1
        while rung + 1 < len(ladder) and self._confirm(build, ladder[rung]).recall < level:
            rung += 1
        return [self._confirm(build, setting) for setting in ladder[max(0, rung - 1) : rung + 1]]


def shortlist(peer: Peer, root: Path, data: common.Dataset, k: int, retune: bool = False) -> list[Trial]:
    """The peer's best settings, each with its recall over all the queries, which is the same every run."""
    path = cache.folder_of(root, data) / f"tuned-{peer.key}-k{k}-q{len(data.queries)}.json"
    built = [peer.ensure(root, data, build) for build in peer.builds(data)]
    basis = [peer.title, peer.builds(data), built]  # any rebuild changes its receipt
    if retune or not path.exists() or json.loads(path.read_text())["basis"] != basis:
        progress(f"tuning {peer.name} on {data.name}")
        trials = _Tuner(peer, root, data, k).shortlist()
        path.write_text(json.dumps({"basis": basis, "trials": [asdict(trial) for trial in trials]}))
    return [Trial(**trial) for trial in json.loads(path.read_text())["trials"]]
