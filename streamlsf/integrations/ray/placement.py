"""Finding each shard's node, and creating the shards of a new collection.

Node ids change when a cluster restarts, so nothing records them: every node is asked what it holds.
"""

from __future__ import annotations

import uuid
from collections import defaultdict
from typing import Any, NamedTuple

import ray

from streamlsf.errors import CorruptIndexError, IndexNotFoundError, InvalidInputError
from streamlsf.integrations.ray import folders
from streamlsf.integrations.ray.actors import ShardUnavailableError, gather, run_on
from streamlsf.integrations.ray.folders import Identity, Sighting


class Home(NamedTuple):
    node: str
    identity: Identity


def locate(path: str, shards: int | None, create_with: dict[str, Any] | None) -> list[Home]:
    """The home of every shard, in order. With `create_with`, options of `open`, a new collection is made."""
    if not ray.is_initialized():
        raise InvalidInputError("Ray is not running in this process; call ray.init() first")
    alive = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}  # type: ignore[no-untyped-call]
    # A head node without CPUs is not meant to do work.
    workers = sorted(node for node, resources in alive.items() if resources.get("CPU")) or sorted(alive)
    seen = _survey(path, [*workers, *(node for node in alive if node not in workers)])
    sightings = [sighting for by_node in seen.values() for sighting in by_node.values()]

    if sightings:
        first = sightings[0].identity
    elif create_with is None:
        raise IndexNotFoundError(f"no live node has a sharded index at {path}; pass dim to create one")
    else:
        # Of several creators at once, whoever publishes shard 0 names the collection.
        proposal = Identity(uuid.uuid4().hex, 0, shards or len(workers))
        [first] = gather({"shard 0": run_on(workers[0], folders.create, path, proposal, create_with)})
    if shards not in (None, first.shards):
        raise InvalidInputError(f"the index at {path} has {first.shards} shards, not {shards}")
    if any(sighting.identity._replace(number=first.number) != first for sighting in sightings):
        raise CorruptIndexError(f"the nodes hold shards of different collections at {path}; move one away")

    homes = []
    for number in range(first.shards):
        nodes = list(seen.get(number, ())) or workers
        nodes = [node for node in nodes if node in workers] or nodes
        homes.append(Home(nodes[number % len(nodes)], first._replace(number=number)))
    missing = [number for number in range(first.shards) if number not in seen]
    # No handle opens before every shard is marked, so until the first mark nothing has been written.
    if missing and (create_with is None or any(sighting.complete for sighting in sightings)):
        raise ShardUnavailableError(
            f"no live node holds shard {', '.join(map(str, missing))} of the {first.shards} at {path}; "
            "start the node that does, or restore the shard from a backup"
        )
    if missing:
        # Shard 0 is made first. Going over it again refuses options that contradict it.
        for numbers in ([0], missing):
            gather(
                {
                    f"shard {n}": run_on(homes[n].node, folders.create, path, homes[n].identity, create_with)
                    for n in numbers
                }
            )
    marked = {sighting.identity.number for sighting in sightings if sighting.complete}
    unmarked = set(range(first.shards)) - marked
    gather({f"shard {n}": run_on(homes[n].node, folders.mark_complete, path, n) for n in unmarked})
    return homes


def _survey(path: str, nodes: list[str]) -> dict[int, dict[str, Sighting]]:
    """For each shard found, the nodes that see it: several when they share a machine."""
    seen: dict[int, dict[str, Sighting]] = defaultdict(dict)
    reports = gather({f"node {node}": run_on(node, folders.survey, path) for node in nodes})
    for node, sightings in zip(nodes, reports, strict=True):
        for sighting in sightings:
            seen[sighting.identity.number][node] = sighting
    for number, by_node in seen.items():
        if len({sighting.inode for sighting in by_node.values()}) > 1:
            raise CorruptIndexError(
                f"shard {number} at {path} has separate copies on nodes {', '.join(by_node)}; keep only one"
            )
    return dict(seen)
