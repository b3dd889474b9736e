"""Hands a file to its reader."""

from __future__ import annotations

import io
import os
import stat
import sys
from collections.abc import Generator, Iterator

from streamlsf.cli.formats.arrow_tables import read_arrow
from streamlsf.cli.formats.batch import STDIN, Batch, Source
from streamlsf.cli.formats.containers import read_hdf5, read_npz, read_safetensors
from streamlsf.cli.formats.detection import BARE_MATRICES, TEXT_FORMATS, format_of, text_format_of
from streamlsf.cli.formats.id_lists import is_id_list, read_id_array, read_id_list
from streamlsf.cli.formats.jsonl import read_json
from streamlsf.cli.formats.matrices import VECS_TYPES, read_bin, read_npy, read_vecs
from streamlsf.cli.formats.table import read_table
from streamlsf.cli.formats.text import GZIP_MAGIC, Lines
from streamlsf.cli.formats.word2vec_binary import read_word2vec_binary
from streamlsf.cli.formats.words import read_words


def read(source: Source) -> Generator[Batch, None, None]:
    """The rows of a file, in batches, with every unusable row marked."""
    piped = source.path == STDIN
    with open(sys.stdin.fileno() if piped else source.path, "rb", closefd=not piped) as file:
        for batch in _batches(source, file):
            batch.mark_unusable_vectors(needs_direction=source.metric == "cosine")
            if source.partition:
                source.note(f"metadata from its folders: {source.partition}")
                batch.metadata = [
                    source.partition | (own or {}) for own in batch.metadata or [None] * len(batch)
                ]
            yield batch


def _batches(source: Source, file: io.BufferedReader) -> Iterator[Batch]:
    head = file.peek(32)
    if not head:
        return iter(())
    kind = format_of(source, head)
    if source.options.rows is not None:
        if kind not in (None, "jsonl", "json"):
            raise source.error(f"--rows names a place in a JSON document, and this is {kind}")
        kind = "json"
    if kind is None or kind in TEXT_FORMATS:
        return _read_text(Lines(source, file), kind)
    if source.labels and kind != "npy" and kind in (*BARE_MATRICES, "word2vec-binary"):
        raise source.error(f"{kind} files hold vectors, not labels")
    names_a_column = source.options.vector_column is not None or source.options.id_column is not None
    if names_a_column and kind in (*BARE_MATRICES, "word2vec-binary") and not source.labels:
        raise source.error(f"{kind} files have no columns for --id-column or --vector-column to name")
    if kind == "word2vec-binary":
        return read_word2vec_binary(source, file)

    if source.path == STDIN or not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        raise source.error(f"{kind} cannot be read from a pipe; name the file itself")
    if head.startswith(GZIP_MAGIC) and source.path.lower().endswith(".gz"):
        raise source.error(f"only text and word2vec are read through gzip; unpack this {kind} file first")
    match kind:
        case "parquet" | "arrow":
            return read_arrow(source, is_parquet=kind == "parquet")
        case "hdf5":
            return read_hdf5(source)
        case "safetensors":
            return read_safetensors(source)
        case "npz":
            return read_npz(source, file)
        case "npy":
            return (read_id_array if source.labels else read_npy)(source, file)
    return (read_vecs if kind in VECS_TYPES else read_bin)(source, file, kind)


def _read_text(lines: Lines, kind: str | None) -> Iterator[Batch]:
    if lines.source.labels and kind not in ("jsonl", "json", "csv"):
        if is_id_list(lines):
            return read_id_list(lines)
        kind = "jsonl" if lines.beginning().startswith("{") else "csv"
    kind = kind or text_format_of(lines)
    if kind in ("jsonl", "json"):
        return read_json(lines)
    return read_table(lines) if kind in ("csv", "tsv") else read_words(lines)
