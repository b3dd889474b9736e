"""What this release can read within format 3. A later one may add to each set, and this one then says so."""

from __future__ import annotations

from streamlsf.errors import FormatVersionError

FEATURES: frozenset[str] = frozenset()
GENERATION_LAYOUTS = frozenset({0})
SEGMENT_LAYOUTS = frozenset({0})
STOP_RULES = frozenset({1, 2})


def lacking(what: str) -> FormatVersionError:
    return FormatVersionError(f"the index uses {what}, which this release does not know; upgrade streamlsf")
