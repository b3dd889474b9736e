"""The actor that serves one shard, and the way its answers and failures reach the caller."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

import streamlsf
from streamlsf.errors import Error, StorageError
from streamlsf.integrations.ray import folders, write_order
from streamlsf.integrations.ray.folders import Identity
from streamlsf.integrations.ray.write_order import Overtaken, Request
from streamlsf.integrations.retrying import in_transaction
from streamlsf.results import Id, Metadata

_RETRIES = 5
_READ_THREADS = 8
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
        if not self._folder.is_dir():
            raise ShardUnavailableError(f"shard {self._identity.number} is missing from {self._folder}")
        # A read-only index follows a swapped folder, and the answers would then mix two collections.
        folders.check_identity(self._folder, self._identity)
        # Opened here because Ray reports an error in __init__ only as a dead actor.
        with self._lock:
            if self._opened is None:
                self._opened = folders.open_index(self._path, self._identity, self._options)
            return self._opened

    def check(self, options: dict[str, Any]) -> tuple[int, str, str]:
        """Refuse options of `open` that contradict the shard, and return its dimension, metric and dtype."""
        index = self._index()
        folders.open_index(self._path, self._identity, options).close()
        return index.dim, index.metric, index.dtype

    def call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Run a call of `Index` that is harmless to repeat."""
        return getattr(self._index(), name)(*args, **kwargs)

    def first_existing(self, ids: list[Id]) -> Id | None:
        with self._index().snapshot() as snapshot:
            return next((id for id in ids if id in snapshot), None)

    @ray.method(concurrency_group="scans")
    def scan(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Like `call`, for one that goes through the whole shard."""
        return self.call(name, *args, **kwargs)

    @ray.method(concurrency_group="writes")
    def write(self, request: Request, name: str, *args: Any, **kwargs: Any) -> Any:
        """Commit a call of `Transaction`."""

        def change(transaction: streamlsf.Transaction) -> Any:
            call = partial(getattr(transaction, name), *args, **kwargs)
            return write_order.apply_once(transaction, request, call)

        return in_transaction(self._index(), change)

    @ray.method(concurrency_group="writes")
    def cancel_ingest(self, ingest: bytes) -> None:
        in_transaction(self._index(), partial(write_order.cancel_ingest, ingest=ingest))

    @ray.method(concurrency_group="maintenance")
    def maintain(self, request: Request, name: str, *args: Any, **kwargs: Any) -> Overtaken | None:
        """Run a call of `Index` that makes its own commits, unless later writes have overtaken it."""
        admit = partial(write_order.apply_once, request=request, change=lambda: None)
        overtaken: Overtaken | None = in_transaction(self._index(), admit)
        return overtaken or self.call(name, *args, **kwargs)

    @ray.method(concurrency_group="maintenance")
    def backup(self, path: str, collection: str) -> None:
        def copy(folder: Path) -> None:
            self._index().backup(folder)

        identity = self._identity._replace(collection=collection)
        if folders.publish(path, identity, copy, complete=True) != identity:
            raise StorageError(f"another backup has just been written to {path}")

    @ray.method(concurrency_group="writes")
    def close(self) -> None:
        with self._lock:
            if self._opened is not None:
                self._opened.close()


def start(node: str, path: str, identity: Identity, options: dict[str, Any]) -> Any:
    """A shard's actor. Ray restarts it, only ever on this node, and repeats the calls that were cut off."""
    settings: dict[str, Any] = {
        "max_restarts": -1,
        "max_task_retries": _RETRIES,
        "max_concurrency": _READ_THREADS,
        # A thread for each kind of long call, so that none holds up searches or another kind.
        "concurrency_groups": {"writes": 1, "maintenance": 1, "scans": 1},
    }
    actor: Any = ray.remote(**settings)(Shard)
    return actor.options(**_pinned(node)).remote(path, identity, options)


def run_on(node: str, function: Callable[..., Any], *args: Any) -> Any:
    return ray.remote(function).options(**_pinned(node)).remote(*args)


def stream(
    node: str, path: str, identity: Identity, options: dict[str, Any], name: str, where: Metadata | None
) -> Iterator[Any]:
    """The values of a shard's `ids()` or `items()`, from one snapshot, fetched as they are consumed."""
    # A retry would resume by position in another snapshot, and skip or repeat items.
    task: Any = ray.remote(_chunks)
    chunks = task.options(**_pinned(node), max_retries=0, _generator_backpressure_num_objects=4).remote(
        path, identity, options, name, where
    )
    try:
        for chunk in chunks:
            yield from gather({f"shard {identity.number}": chunk})[0]
    finally:
        if ray.is_initialized():
            ray.cancel(chunks)


def _chunks(
    path: str, identity: Identity, options: dict[str, Any], name: str, where: Metadata | None
) -> Iterator[list[Any]]:
    with folders.open_index(path, identity, {**options, "readonly": True}) as index:
        values = getattr(index, name)(where)
        while chunk := list(itertools.islice(values, _STREAM_CHUNK)):
            yield chunk


def _pinned(node: str) -> dict[str, Any]:
    # Reserving no CPU keeps shards from starving the Ray Data tasks that feed them.
    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False)}


def gather(pending: Mapping[str, Any]) -> list[Any]:
    """Every result or an error, but only after all have answered or been given up.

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
    # A missing answer comes first, since that call may still be under way.
    asked, failure = min(failures, key=lambda each: isinstance(each[1], RayTaskError))
    if not isinstance(failure, RayTaskError):
        raise ShardUnavailableError(
            f"{asked} cannot be reached ({type(failure).__name__}); repeat the call when its node is back"
        ) from failure
    cause = failure.cause
    if isinstance(cause, OSError) and not isinstance(cause, Error):
        raise StorageError(f"{asked}: {cause}") from failure
    cause.add_note(f"raised by {asked}")
    raise cause from None
