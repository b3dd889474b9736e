"""Folders as data sets: the files in them, and the fields that folder names such as `lang=en` give."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from streamlsf.cli.formats.batch import STDIN, FormatError, Source
from streamlsf.cli.formats.columns import listing
from streamlsf.cli.formats.detection import format_of_file, refuse_stand_in
from streamlsf.cli.formats.hugging_face import stale_entries
from streamlsf.cli.formats.scalars import is_integer
from streamlsf.results import Metadata

_PARTITION = re.compile(r"([^=]+)=(.*)")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_BOOLEANS = {"true": True, "false": False}
_TABLE_FORMATS = {"parquet", "arrow"}


class DataFile(NamedTuple):
    path: str
    partition: Metadata


def data_files(paths: list[str], kind: str | None, note: Callable[[str], None]) -> list[DataFile]:
    """The files that these names stand for. `kind` is the format that the user has named."""
    files = []
    for path in paths:
        if path != STDIN:
            os.stat(path)  # a misspelt name should not surface after hours
        files += _files_in(path, kind, note) if path != STDIN and os.path.isdir(path) else [path]
    converter = cache(_converter)
    return [DataFile(path, _partition(path, converter)) for path in files]


def _files_in(folder: str, kind: str | None, note: Callable[[str], None]) -> list[str]:
    # Such a table keeps the files of deleted rows, and only its log says which are current.
    if any(any(Path(folder).glob(log)) for log in ("_delta_log", "metadata/*.metadata.json", ".hoodie")):
        raise FormatError(f"{folder}: this folder is a Delta, Iceberg or Hudi table; export it to Parquet")
    formats = {path: format_of_file(path) for path in sorted(_walk(folder, note), key=_natural_order)}
    found = {each for each in formats.values() if each}
    if kind is None and len(kinds := found & _TABLE_FORMATS or found) == 1:
        (kind,) = kinds
    elif kind is None and found:
        raise FormatError(f"{folder}: this folder mixes {' and '.join(sorted(found))} files; see --format")
    # A format that no suffix shows is for files such as part-0.txt, or else for all of them.
    wanted = "jsonl" if kind == "json" else kind
    chosen = [path for path, each in formats.items() if each == (wanted if wanted in found else None)]
    chosen = (chosen or list(formats)) if kind else []
    for path in chosen or formats:  # now, and not after hours spent on the files before it
        with open(path, "rb") as file:
            refuse_stand_in(Source(path=path), file.read(32))
    if not chosen:
        raise FormatError(f"{folder}: this folder has no files of a known format; see --format")
    if others := [os.path.relpath(path, folder) for path in sorted(formats.keys() - set(chosen))]:
        note(f"{folder}: {listing(others)} left out, for not being {kind}")
    return chosen


def _walk(folder: str, note: Callable[[str], None], above: frozenset[str] = frozenset()) -> Iterator[str]:
    """Spark and its relatives begin the names of what is not data with a dot or an underscore."""
    if (real := os.path.realpath(folder)) in above:
        raise FormatError(f"{folder}: this link leads back to a folder that holds it")
    entries = {
        entry.name: entry
        for entry in os.scandir(folder)
        if not entry.name.startswith((".", "_")) or ("=" in entry.name and entry.is_dir())
    }
    if stale := stale_entries(folder, set(entries)):
        note(f"{folder}: {listing(sorted(stale))} left out, for not being part of the Hugging Face data set")
    for entry in (entries[name] for name in entries.keys() - stale):
        if entry.is_dir():
            yield from _walk(entry.path, note, above | {real})
        elif entry.is_file() or entry.is_symlink():
            yield entry.path


def _natural_order(path: str) -> list[Any]:
    """part-2 comes before part-10, which matters to rows that are numbered."""
    return [(int(part), part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", path))]


def _partition(path: str, converter: Callable[[str], Callable[[str], Any]]) -> Metadata:
    if path == STDIN:
        return {}
    folder = Path(os.path.abspath(path)).parent
    pairs: list[tuple[str, str]] = []
    while match := _PARTITION.fullmatch(folder.name):
        folder, pairs = folder.parent, [(match[1], match[2]), *pairs]
    fields, pattern = {}, glob.escape(str(folder))
    for key, value in pairs:
        pattern = os.path.join(pattern, glob.escape(key) + "=*")
        if (typed := converter(pattern)(unquote(value))) is not None:
            fields[unquote(key)] = typed
    return fields


def _converter(pattern: str) -> Callable[[str], Any]:
    """All folders of a key settle its type, so that it does not depend on which files are named."""
    found = filter(os.path.isdir, glob.glob(pattern, include_hidden=True))
    values = {unquote(os.path.basename(folder).partition("=")[2]) for folder in found}
    # DuckDB up to 1.4 writes NULL. Where Hive's word for it is in use, NULL is text.
    missing = {"", _HIVE_NULL if _HIVE_NULL in values else "NULL"}
    convert = _type_of(values - missing)
    return lambda value: None if value in missing else convert(value)


def _type_of(values: set[str]) -> Callable[[str], Any]:
    if values and all(map(is_integer, values)):
        return int
    is_boolean = values and {value.lower() for value in values} <= _BOOLEANS.keys()
    return (lambda value: _BOOLEANS[value.lower()]) if is_boolean else str
