"""Splitting ids among shards, and merging the shards' answers."""

from __future__ import annotations

from collections import defaultdict
from hashlib import blake2b

import numpy as np

from streamlsf.results import Hits, SearchStats


def rows_by_shard(encoded_ids: list[bytes], shards: int) -> dict[int, list[int]]:
    """The rows that belong to each shard. Stored collections depend on this hash: it must never change."""
    rows = defaultdict(list)
    for row, id in enumerate(encoded_ids):
        rows[int.from_bytes(blake2b(id, digest_size=8).digest()) % shards].append(row)
    return dict(rows)


def merge(parts: list[Hits], limit: int | None) -> Hits:
    """The best hits of all shards.

    The true k nearest are among each shard's own k nearest, so the shards' recall target carries over.
    """
    similarities = np.concatenate([part.similarities for part in parts])
    best = np.argsort(-similarities, kind="stable")[:limit].tolist()
    ids = [id for part in parts for id in part.ids]
    metadata = [value for part in parts for value in part.metadata or ()]
    return Hits(
        [ids[rank] for rank in best],
        similarities[best],
        None if parts[0].metadata is None else [metadata[rank] for rank in best],
        SearchStats(*map(sum, zip(*(part.stats for part in parts), strict=True))),
        parts[0].metric,
    )
