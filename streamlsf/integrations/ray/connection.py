"""A handle's actors, one per shard, and the sending of calls to them."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

import ray

from streamlsf.errors import ClosedError, CorruptIndexError, Error, IndexNotFoundError, InvalidInputError
from streamlsf.integrations.ray import actors, placement
from streamlsf.integrations.ray.actors import ShardUnavailableError
from streamlsf.integrations.ray.write_order import TOLERANCE_NS, Clock, Overtaken, Request
from streamlsf.results import Metadata

Arguments = Mapping[int, tuple[Any, ...]]  # by shard


def _session() -> tuple[str, str] | None:
    """What changes when this process connects to Ray anew, which voids its actor handles."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def refuse_ray_client(call: str) -> None:
    if ray.util.client.ray.is_connected():  # type: ignore[no-untyped-call]
        raise InvalidInputError(
            f"{call} does not work over ray://; call it in a Ray task or job, which may be given this handle"
        )


class Connection:
    """A pickled copy uses the same actors, and leaves them running when it closes."""

    def __init__(self, path: str, homes: list[placement.Home], options: dict[str, Any]) -> None:
        self.path, self._options = path, options
        self._lock = threading.Lock()
        self._writer, self._clock = os.urandom(8), Clock()
        self._closed = False
        self._start(homes)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None, "_owner": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock(), _writer=os.urandom(8), _session=_session())
        self._broken |= self._session is None

    def _start(self, homes: list[placement.Home]) -> None:
        self.actors = [actors.start(node, self.path, identity, self._options) for node, identity in homes]
        self.homes, self._owner, self._broken, self._session = homes, True, False, _session()

    def ensure_open(self) -> None:
        """After a failure or a new `ray.init`, look for the shards again: nodes come back under new ids."""
        with self._lock:
            if self._closed:
                raise ClosedError("the sharded index is closed")
            if not self._broken and self._session == _session():
                return
            try:
                homes = placement.locate(self.path, None, None)
            except IndexNotFoundError as error:
                raise ShardUnavailableError(f"no live node holds any shard of {self.path}") from error
            if homes[0].identity != self.homes[0].identity:
                raise CorruptIndexError(f"{self.path} now holds another collection; open it anew")
            self._start(homes)  # Ray ends the old actors when their last calls have

    def send(self, method: str, arguments: Arguments, keywords: Mapping[str, Any]) -> list[Any]:
        """Call a method of the actors named in `arguments`, all at once."""
        self.ensure_open()
        asked = self.actors
        pending = {
            f"shard {shard}": getattr(asked[shard], method).remote(*args, **keywords)
            for shard, args in arguments.items()
        }
        try:
            return actors.gather(pending)
        except ShardUnavailableError:
            self._broken |= asked is self.actors
            raise

    def everywhere(self, *args: Any) -> Arguments:
        return dict.fromkeys(range(len(self.homes)), args)

    def read(self, name: str, *args: Any, **keywords: Any) -> list[Any]:
        """Each shard's answer to a call of `Index`."""
        return self.send("call", self.everywhere(name, *args), keywords)

    def scan(self, name: str, *args: Any, **keywords: Any) -> list[Any]:
        """Like `read`, for a call that goes through the whole shard."""
        return self.send("scan", self.everywhere(name, *args), keywords)

    def stream(self, name: str, where: Metadata | None) -> Iterator[Any]:
        """The values of each shard's `ids` or `items`, one shard after another."""
        self.read("count")  # fails now, and not half-way, if a shard is away
        for node, identity in self.homes:
            yield from actors.stream(node, self.path, identity, self._options, name, where)

    def write(
        self, name: str, arguments: Arguments, *, ingest: bytes | None = None, **keywords: Any
    ) -> list[Any]:
        """A call of `Transaction`, committed exactly once by each shard in `arguments`."""
        named = {shard: (name, *args) for shard, args in arguments.items()}
        return self._send_in_order("write", named, keywords, ingest)

    def maintain(self, name: str, *args: Any, **keywords: Any) -> None:
        """A call of `Index` that makes its own commits, on every shard."""
        self._send_in_order("maintain", self.everywhere(name, *args), keywords, None)

    def cancel_ingest(self, ingest: bytes) -> None:
        # Not through `send`, which would ask no shard at all while one is missing.
        self._ask_reachable("cancel_ingest", ingest)

    def _send_in_order(
        self, method: str, arguments: Arguments, keywords: Mapping[str, Any], ingest: bytes | None
    ) -> list[Any]:
        self.ensure_open()
        writer, results = self._writer + threading.get_ident().to_bytes(8), {}
        while remaining := [shard for shard in arguments if shard not in results]:
            request = Request(writer, self._clock.next_timestamp(), ingest)
            with self._outdated_if_unanswered(request):
                parts = {shard: (request, *arguments[shard]) for shard in remaining}
                answers = self.send(method, parts, keywords)
            for shard, answer in zip(remaining, answers, strict=True):
                if isinstance(answer, Overtaken):
                    self._clock.advance_to(answer.latest)
                else:
                    results[shard] = answer
        return [results[shard] for shard in arguments]

    @contextlib.contextmanager
    def _outdated_if_unanswered(self, request: Request) -> Iterator[None]:
        """Makes sure that the writes which follow a failure count as much later than the failed one."""
        began = time.monotonic()
        try:
            yield
        except ShardUnavailableError:
            self._clock.advance_to(request.timestamp + TOLERANCE_NS)
            # Other handles go by the time of day. Twice the tolerance allows for clocks that differ.
            time.sleep(max(0, began + 2 * TOLERANCE_NS / 1e9 - time.monotonic()))
            raise
        except Error:  # every shard has answered
            raise
        except BaseException:  # such as Ctrl-C
            self._clock.advance_to(request.timestamp + TOLERANCE_NS)
            raise

    def _ask_reachable(self, method: str, *args: Any) -> None:
        """Call every actor after the writes that it has queued, and pass over those that fail."""
        if self._session == _session():
            pending = {
                f"shard {n}": getattr(actor, method).remote(*args) for n, actor in enumerate(self.actors)
            }
            with contextlib.suppress(Error):
                actors.gather(pending)

    def close(self) -> None:
        with self._lock:
            was_closed, self._closed = self._closed, True
        if was_closed or not self._owner or self._session != _session():
            return
        self._ask_reachable("close")  # an unreachable shard has lost nothing by not being closed
        for actor in self.actors:
            ray.kill(actor)
