"""How `search` prints its answers."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.tagged_json import metadata_to_json, printable_json
from streamlsf.results import Hits, Id

# Spreadsheets run a cell that begins like this, unless it is just a number.
_FORMULA = re.compile(r" *[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+][0-9]+(\.[0-9]+)?")


def print_json(hits: Hits, *, distances: bool) -> None:
    answer: dict[str, Any] = {"ids": hits.ids, "similarities": _few_digits(hits.similarities)}
    if distances or hits.metric != "cosine":
        answer["distances"] = _few_digits(hits.distances)
    if hits.metadata is not None:
        answer["metadata"] = [metadata_to_json(metadata) for metadata in hits.metadata]
    print(json.dumps(answer))


def print_json_error(problem: str, *, distances: bool) -> None:
    print(
        json.dumps(
            {"ids": [], "similarities": [], **({"distances": []} if distances else {}), "error": problem}
        )
    )


def print_lines(query: int, hits: Hits, *, distances: bool) -> None:
    scores = hits.distances if distances else hits.similarities
    # Other metrics have no fixed scale, so six decimals could show too little.
    shown = [f"{score:.6f}" for score in scores] if hits.metric == "cosine" else _few_digits(scores)
    for rank, hit in enumerate(hits):
        cells = [query, rank + 1, _id_cell(hit.id), shown[rank]]
        if hits.metadata is not None:
            cells.append(printable_json(metadata_to_json(hit.metadata)))
        print("\t".join(map(str, cells)))


def _few_digits(scores: NDArray[np.float32]) -> list[float]:
    """Through text, so that a float32 prints with its own few digits. Adding 0 turns -0.0 into 0.0."""
    return [float(str(score)) + 0.0 for score in scores]


def _id_cell(item_id: Id) -> str:
    """The id as it is, or as a JSON string if a terminal or a spreadsheet would act on it."""
    text = str(item_id)
    if (formula := _FORMULA.match(text)) and not _NUMBER.fullmatch(text):
        # Quotes alone would not do, since a spreadsheet takes them off first.
        escaped = "".join(f"\\u{ord(letter):04x}" for letter in formula[0])
        return f'"{escaped}{json.dumps(text[formula.end() :])[1:]}'
    return text if text.isprintable() and not text.startswith('"') else json.dumps(text)
