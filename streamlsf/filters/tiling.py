"""Puts similar filters into the same tile, by a k-means whose clusters all have a tile's size."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from streamlsf.arrays import Floats, Offsets
from streamlsf.filters.matrix import FilterMatrix, fitted_matrix, tile_centres
from streamlsf.kernels import native

_CHOICES = 4
_SLICE_PRODUCTS = 2**30


def better_order(flat: FilterMatrix, filters: Floats, threads: int) -> Generator[None, None, Offsets]:
    """One round: each filter moves to the nearest of the present tiles' centres that has room.

    It yields between slices of the work.
    """
    centres, tiles = tile_centres(filters, flat.metric), np.full(len(filters), -1)
    room = np.full(len(centres), native.LANES)
    while len(waiting := np.flatnonzero(tiles < 0)):
        open_tiles = np.flatnonzero(room)
        count = min(_CHOICES, len(open_tiles))
        matrix, parts = fitted_matrix(flat, centres[open_tiles]), []
        for start in range(0, len(waiting), step := _SLICE_PRODUCTS // (len(open_tiles) * flat.dim) + 1):
            parts.append(matrix.best(filters[waiting[start : start + step]], count, threads))
            if start + step < len(waiting):
                yield
        keenest = np.argsort(-np.concatenate([scores for _, scores in parts]), kind="stable")
        choices = open_tiles[np.concatenate([chosen for chosen, _ in parts])[keenest]]
        waiting = waiting[keenest]
        for choice in choices.T:
            _admit(waiting[tiles[waiting] < 0], choice[tiles[waiting] < 0], tiles, room)
        if (room[open_tiles] == 0).sum() * 4 < len(
            open_tiles
        ):  # all want the same few, as copies of one vector do
            tiles[tiles < 0] = np.repeat(np.arange(len(room)), room)
    return np.argsort(tiles, kind="stable")


def _admit(filters: Offsets, wanted: Offsets, tiles: Offsets, room: Offsets) -> None:
    """Each tile takes the first that want it."""
    order = np.argsort(wanted, kind="stable")
    filters, wanted = filters[order], wanted[order]
    admitted = np.arange(len(wanted)) - wanted.searchsorted(wanted) < room[wanted]
    tiles[filters[admitted]] = wanted[admitted]
    room -= np.bincount(wanted[admitted], minlength=len(room))
