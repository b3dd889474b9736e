"""A handle's actors, one per shard, and the sending of calls to them."""

from __future__ import annotations

import contextlib
import os
import threading
import uuid
from collections.abc import Mapping
from typing import Any

import ray

from streamlsf.errors import ClosedError, CorruptIndexError, Error, IndexNotFoundError
from streamlsf.integrations.ray import actors, placement
from streamlsf.integrations.ray.actors import ShardUnavailableError

Arguments = Mapping[int, tuple[Any, ...]]  # by shard


def _session() -> tuple[str, str] | None:
    """What changes when this process connects to Ray anew, which voids its actor handles."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


class Connection:
    """A pickled copy uses the same actors, and leaves them running when it closes."""

    def __init__(self, path: str, homes: list[placement.Home], options: dict[str, Any]) -> None:
        self.path, self._options = path, options
        self._lock = threading.Lock()
        self._writer = os.urandom(8)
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

    def send(
        self, method: str, arguments: Arguments, keywords: Mapping[str, Any], *, writes: bool = False
    ) -> list[Any]:
        """Call a method of the actors named in `arguments`, all at once."""
        self.ensure_open()
        pending, asked = {}, self.actors
        for shard, args in arguments.items():
            call = getattr(asked[shard], method)
            call = call.options(concurrency_group="writes") if writes else call
            pending[f"shard {shard}"] = call.remote(*args, **keywords)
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

    def write(self, name: str, arguments: Arguments, **keywords: Any) -> list[Any]:
        """A call of `Transaction`, committed exactly once by each shard in `arguments`."""
        header = (self._writer + threading.get_ident().to_bytes(8), uuid.uuid4().bytes, name)
        return self.send(
            "write", {shard: header + args for shard, args in arguments.items()}, keywords, writes=True
        )

    def close(self) -> None:
        with self._lock:
            was_closed, self._closed = self._closed, True
        if was_closed or not self._owner or self._session != _session():
            return
        # An unreachable shard has lost nothing by not being closed.
        with contextlib.suppress(Error):
            actors.gather(
                {
                    f"shard {shard}": actor.close.options(concurrency_group="writes").remote()
                    for shard, actor in enumerate(self.actors)
                }
            )
        for actor in self.actors:
            ray.kill(actor)
