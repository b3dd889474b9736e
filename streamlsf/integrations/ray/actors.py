"""The actor that serves one shard, and the way its answers and failures reach the caller."""

from __future__ import annotations

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

import streamlsf
from streamlsf.errors import Error, StorageError
from streamlsf.integrations.ray import folders
from streamlsf.integrations.ray.folders import Identity
from streamlsf.results import Id, Metadata
from streamlsf.storage.lmdb.data_file import MapFullError

RECEIPTS = "streamlsf.ray.receipts"  # the name of a checkpoint in every shard
_WRITERS_REMEMBERED = 256
_RETRIES = 5
_MAP_DOUBLINGS = 8
_STREAM_CHUNK = 2_000


class ShardUnavailableError(StorageError):
    """A shard is missing or cannot be reached. Other shards may have committed their part of a write."""


class Shard:
    def __init__(self, path: str, identity: Identity, options: dict[str, Any]) -> None:
        self._path, self._identity, self._options = path, identity, options
        self._folder = folders.index_folder(path, identity.number)
        self._lock = threading.Lock()
        self._opened: streamlsf.Index | None = None

    def _index(self) -> streamlsf.Index:
        # An open index outlives its files, and would acknowledge writes that nobody can read again.
        if not self._folder.is_dir():
            raise ShardUnavailableError(f"shard {self._identity.number} is missing from {self._folder}")
        # Opened here because Ray reports an error in __init__ only as a dead actor.
        with self._lock:
            if self._opened is None:
                self._opened = folders.open_index(self._path, self._identity, self._options)
            return self._opened

    def check(self, options: dict[str, Any]) -> int:
        """Refuse options of `open` that contradict the shard, and return its dimension."""
        dim = self._index().dim
        folders.open_index(self._path, self._identity, options).close()
        return dim

    def call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Run a call of `Index` that is harmless to repeat."""
        return getattr(self._index(), name)(*args, **kwargs)

    def first_existing(self, ids: list[Id]) -> Id | None:
        with self._index().snapshot() as snapshot:
            return next((id for id in ids if id in snapshot), None)

    def write(self, writer: bytes, request: bytes, name: str, *args: Any, **kwargs: Any) -> Any:
        """Commit a write once, however often Ray delivers it.

        The commit includes a receipt. A writer waits for each answer, so its latest receipt is enough.
        """
        for _ in range(_MAP_DOUBLINGS):
            with contextlib.suppress(MapFullError):  # the next transaction finds a larger map
                return self._commit(writer, request, name, args, kwargs)
        return self._commit(writer, request, name, args, kwargs)

    def _commit(
        self, writer: bytes, request: bytes, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        with self._index().transaction() as transaction:
            receipts = transaction.checkpoint(RECEIPTS) or []
            for _, done, result in receipts:
                if done == request:
                    return result
            result = getattr(transaction, name)(*args, **kwargs)
            others = [receipt for receipt in receipts if receipt[0] != writer]
            transaction.set_checkpoint(RECEIPTS, [[writer, request, result], *others][:_WRITERS_REMEMBERED])
        return result

    def backup(self, path: str, collection: str) -> None:
        def copy(folder: Path) -> None:
            self._index().backup(folder)

        identity = self._identity._replace(collection=collection)
        if folders.publish(path, identity, copy, complete=True) != identity:
            raise StorageError(f"another backup has just been written to {path}")

    def close(self) -> None:
        with self._lock:
            if self._opened is not None:
                self._opened.close()


def start(node: str, path: str, identity: Identity, options: dict[str, Any]) -> Any:
    """A shard's actor. Ray restarts it, only ever on this node, and repeats the calls that were cut off."""
    settings: dict[str, Any] = {
        "max_restarts": -1,
        "max_task_retries": _RETRIES,
        "concurrency_groups": {"writes": 1},  # so that searches do not queue behind a commit
    }
    actor: Any = ray.remote(**settings)(Shard)
    return actor.options(**_pinned(node)).remote(path, identity, options)


def run_on(node: str, function: Callable[..., Any], *args: Any) -> Any:
    return ray.remote(function).options(**_pinned(node)).remote(*args)


def stream(node: str, path: str, identity: Identity, name: str, where: Metadata | None) -> Iterator[Any]:
    """The values of a shard's `ids()` or `items()`, from one snapshot, fetched as they are consumed."""
    # A retry would resume by position in another snapshot, and skip or repeat items.
    task: Any = ray.remote(_chunks)
    chunks = task.options(**_pinned(node), max_retries=0, _generator_backpressure_num_objects=4).remote(
        path, identity, name, where
    )
    try:
        for chunk in chunks:
            yield from gather({f"shard {identity.number}": chunk})[0]
    finally:
        if ray.is_initialized():
            ray.cancel(chunks)


def _chunks(path: str, identity: Identity, name: str, where: Metadata | None) -> Iterator[list[Any]]:
    with folders.open_index(path, identity, {"readonly": True}) as index:
        values = getattr(index, name)(where)
        while chunk := list(itertools.islice(values, _STREAM_CHUNK)):
            yield chunk


def _pinned(node: str) -> dict[str, Any]:
    # Reserving no CPU keeps shards from starving the Ray Data tasks that feed them.
    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False)}


def gather(pending: Mapping[str, Any]) -> list[Any]:
    """Every result or an error, but only after all have ended: no write is still under way on return.

    The keys say who was asked.
    """
    results, failures = [], []
    for asked, reference in pending.items():
        try:
            results.append(ray.get(reference))
        except RayError as error:
            failures.append((asked, error))
    if not failures:
        return results
    asked, failure = failures[0]
    if not isinstance(failure, RayTaskError):
        raise ShardUnavailableError(
            f"{asked} cannot be reached ({type(failure).__name__}); repeat the call when its node is back"
        ) from failure
    cause = failure.cause
    if isinstance(cause, OSError) and not isinstance(cause, Error):
        raise StorageError(f"{asked}: {cause}") from failure
    cause.add_note(f"raised by {asked}")
    raise cause from None
