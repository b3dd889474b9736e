"""Finds the rows of a batch that the index would refuse, since its own error names only the first."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from streamlsf import inputs
from streamlsf.cli.formats.batch import Batch
from streamlsf.cli.shell_wording import for_the_shell
from streamlsf.errors import InvalidInputError
from streamlsf.metadata import storable


def refused_vectors(batch: Batch, metric: str, dtype: str = "float32") -> dict[int, str]:
    """Those that would overflow. Under cosine none can, as they are scaled first."""
    slots = [slot for slot in range(len(batch)) if slot not in batch.problems]

    def check(rows: list[int]) -> None:
        inputs.stored_vectors(batch.vectors[rows], batch.vectors.shape[1], metric, dtype)

    if metric == "cosine" or not slots or not _refused([0], lambda _: check(slots)):
        return {}
    return _refused(slots, lambda slot: check([slot]))


def refused_rows(batch: Batch, metric: str, dtype: str) -> dict[int, str]:
    def check(slot: int) -> None:
        if batch.ids is not None:
            inputs.encode_id(batch.ids[slot], 0)
        if batch.metadata is not None:
            storable(batch.metadata[slot], "the metadata")

    return _refused(range(len(batch)), check) | refused_vectors(batch, metric, dtype)


def _refused(slots: Iterable[int], check: Callable[[int], None]) -> dict[int, str]:
    refused = {}
    for slot in slots:
        try:
            check(slot)
        except InvalidInputError as error:
            refused[slot] = for_the_shell(str(error).removeprefix("row 0: "))
    return refused
