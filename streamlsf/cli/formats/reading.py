"""Tells what kind of file a source is, and hands it to its reader."""

from __future__ import annotations

import io
import os
import re
import stat
import sys
from collections.abc import Generator, Iterator
from pathlib import PurePath

from streamlsf.cli.formats.batch import STDIN, Batch, Source
from streamlsf.cli.formats.hdf5 import read_hdf5
from streamlsf.cli.formats.jsonl import read_jsonl
from streamlsf.cli.formats.matrices import BIN_TYPES, VECS_TYPES, read_bin, read_npy, read_vecs
from streamlsf.cli.formats.parquet import read_parquet
from streamlsf.cli.formats.table import read_table
from streamlsf.cli.formats.text import BLANKS, Lines
from streamlsf.cli.formats.words import read_words, split_fields, trailing_numbers

_TEXT_READERS = {
    "jsonl": read_jsonl,
    "csv": read_table,
    "tsv": read_table,
    "glove": read_words,
    "word2vec": read_words,
}
FORMATS = ("npy", *VECS_TYPES, *BIN_TYPES, "hdf5", "parquet", *_TEXT_READERS)
_SUFFIXES = {name: name for name in FORMATS} | {
    "h5": "hdf5",
    "pq": "parquet",
    "ndjson": "jsonl",
    "json": "jsonl",
    "tab": "tsv",
    "vec": "word2vec",
}
_MAGIC = {b"\x93NUMPY": "npy", b"PAR1\x15": "parquet", b"\x89HDF\r\n\x1a\n": "hdf5"}
_REFUSED_MAGIC = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save the vectors with numpy.save",
    rb"PK\x03\x04": "a zip archive (.zip, .npz, .xlsx or PyTorch); unpack it, or save it as .npy or CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip; unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
}
_REFUSED_SUFFIXES = {
    "ivecs": ".ivecs files hold the numbers of neighbours, not vectors",
    "ibin": ".ibin files hold the numbers of neighbours, not vectors",
    "bin": "a .bin file does not say what it holds; name it with --format (word2vec must be saved as text)",
}


def read(source: Source) -> Generator[Batch, None, None]:
    """The rows of a file, in batches, with every unusable row marked."""
    if os.path.isdir(source.path):
        raise source.error("this is a folder; name the files in it")
    piped = source.path == STDIN
    with open(sys.stdin.fileno() if piped else source.path, "rb", closefd=not piped) as file:
        for batch in _batches(source, file):
            batch.mark_unusable_vectors()
            yield batch


def _batches(source: Source, file: io.BufferedReader) -> Iterator[Batch]:
    head = file.peek(32)
    if not head:
        return iter(())
    kind = source.options.format or _format_of(source, head)
    if kind is None or kind in _TEXT_READERS:
        lines = Lines(source, file)
        return _TEXT_READERS[kind or _text_format_of(lines)](lines)

    if source.path == STDIN or not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        raise source.error(f"{kind} cannot be read from a pipe; name the file itself")
    if head.startswith(b"\x1f\x8b\x08") and source.path.lower().endswith(".gz"):
        raise source.error(f"only text is read through gzip; unpack this {kind} file first")
    if kind == "parquet":
        return read_parquet(source)
    if kind == "hdf5":
        return read_hdf5(source)
    if source.options.id_column is not None or source.options.vector_column is not None:
        raise source.error(f"{kind} files have no columns for --id-column or --vector-column to name")
    if kind == "npy":
        return read_npy(source, file)
    return read_vecs(source, file, kind) if kind in VECS_TYPES else read_bin(source, file, kind)


def _format_of(source: Source, head: bytes) -> str | None:
    """None stands for some kind of text."""
    for magic, kind in _MAGIC.items():
        if head.startswith(magic):
            return kind
    suffix = PurePath(source.path.lower().removesuffix(".gz")).suffix[1:]
    # These begin with a bare count, which may look like anything.
    if suffix in VECS_TYPES or suffix in BIN_TYPES:
        return suffix
    for pattern, what in _REFUSED_MAGIC.items():
        if re.match(pattern, head):
            raise source.error(f"this is {what}")
    if suffix in _REFUSED_SUFFIXES:
        raise source.error(_REFUSED_SUFFIXES[suffix])
    return "jsonl" if source.path == STDIN else _SUFFIXES.get(suffix)


def _text_format_of(lines: Lines) -> str:
    sample = [line for line in lines.sample(20) if line.strip(BLANKS)]
    if not sample or re.match(r'\s*(\{\s*"|\[\s*([{\[]|[-0-9.eE]+\s*[,\]]))', sample[0]):
        return "jsonl"
    if any("\t" in line for line in sample):
        # Tabs may stand in either. Only a table has a header: names, or pandas' 0, 1, 2.
        fields = split_fields(sample[0])
        count = trailing_numbers(fields)
        is_header = count < 2 or fields[-count:] == [str(number) for number in range(count)]
        return "tsv" if is_header and (len(fields) != 2 or count != 2) else "glove"
    spaced = [fields for fields in map(split_fields, sample) if trailing_numbers(fields[1:])]
    return "glove" if 2 * len(spaced) >= len(sample) and not spaced[-1][-2].endswith((",", ";")) else "csv"
