"""Tells what kind of file a source is, from its first bytes, its suffix or its first lines."""

from __future__ import annotations

import codecs
import re
import zlib
from contextlib import suppress
from pathlib import PurePath

from streamlsf.cli.formats import word2vec_binary
from streamlsf.cli.formats.batch import STDIN, Source
from streamlsf.cli.formats.delimiters import has_delimited_start, has_spaced_header
from streamlsf.cli.formats.matrices import BIN_TYPES, VECS_TYPES
from streamlsf.cli.formats.text import BLANKS, GZIP_MAGIC, Lines
from streamlsf.cli.formats.words import is_comment, split_fields, trailing_numbers

TEXT_FORMATS = ("jsonl", "json", "csv", "tsv", "glove", "word2vec")
BARE_MATRICES = ("npy", *VECS_TYPES, *BIN_TYPES)
FORMATS = (*BARE_MATRICES, "npz", "safetensors", "hdf5", "parquet", "arrow", *TEXT_FORMATS, "word2vec-binary")
_SUFFIXES = {name: name for name in FORMATS} | {
    "h5": "hdf5",
    "pq": "parquet",
    "arrows": "arrow",
    "feather": "arrow",
    "ipc": "arrow",
    "json": "jsonl",
    "ndjson": "jsonl",
    "tab": "tsv",
    "vec": "word2vec",
}
_MAGIC = {
    rb"\x93NUMPY": "npy",
    rb"PAR1\x15": "parquet",
    rb"\x89HDF\r\n\x1a\n": "hdf5",
    rb"ARROW1\0\0|FEA1\0{4}|\xff{4}...\0": "arrow",
    rb"PK\x03\x04": "npz",
    rb'....\0{4}\{"': "safetensors",
}
# What a clone or a download leaves under the name of the data. No suffix or --format overrules these.
_STAND_INS = {
    rb"version https://(git-lfs|hawser)\.": "a Git LFS pointer, not the data; run `git lfs pull`",
    rb"/annex/objects/": "a git-annex pointer, not the data; run `git annex get`",
    rb"(?i)\s*<(!doctype html|html[ >])": "a web page, not the data; download the file itself",
}
_REFUSED_MAGIC = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save the vectors as .npy or safetensors",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip; unpack it first",
    rb"\xba\x16\x4f\x2f": "a fastText model, which holds no finished vectors; name its .vec file",
}
_REFUSED_SUFFIXES = {
    "ivecs": ".ivecs files hold the numbers of neighbours, not vectors",
    "ibin": ".ibin files hold the numbers of neighbours, not vectors",
    "bin": "this .bin file is not word2vec's, and does not say what it holds; name its --format",
}
_HEAD_BYTES = 2**16


def format_of(source: Source, head: bytes) -> str | None:
    """None stands for some kind of text."""
    given, suffix = source.options.format, _suffix(source.path)
    refuse_stand_in(source, head)
    if given not in (None, "word2vec"):
        return given
    if kind := None if given else _marked_format(suffix, head):
        return kind
    if head.startswith(GZIP_MAGIC):
        with suppress(zlib.error):  # the reader reports it
            head = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(head, _HEAD_BYTES)
    if word2vec_binary.is_binary(head, expected=suffix == "bin"):
        return "word2vec-binary"
    if given or (suffix == "bin" and re.match(rb"\d+ \d+\s*\n", head)):
        return "word2vec"
    for pattern, what in _REFUSED_MAGIC.items():
        if re.match(pattern, head):
            raise source.error(f"this is {what}")
    if suffix in _REFUSED_SUFFIXES:
        raise source.error(_REFUSED_SUFFIXES[suffix])
    return "jsonl" if source.path == STDIN else _SUFFIXES.get(suffix)


def format_of_file(path: str) -> str | None:
    """For choosing among the files of a folder, so it refuses nothing."""
    with open(path, "rb") as file:
        return _marked_format(_suffix(path), file.read(32)) or _SUFFIXES.get(_suffix(path))


def refuse_stand_in(source: Source, head: bytes) -> None:
    for pattern, what in _STAND_INS.items():
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)):
            raise source.error(f"this is {what}")


def _suffix(path: str) -> str:
    return PurePath(path.lower().removesuffix(".gz")).suffix[1:]


def _marked_format(suffix: str, head: bytes) -> str | None:
    marked = next((kind for magic, kind in _MAGIC.items() if re.match(magic, head, re.DOTALL)), None)
    # These begin with a bare count, which may look like any short mark.
    if (suffix in VECS_TYPES or suffix in BIN_TYPES) and marked not in ("npy", "parquet", "hdf5"):
        return suffix
    return marked


def text_format_of(lines: Lines) -> str:
    start = lines.beginning()
    if not start or re.match(r'\{\s*"|\[\s*([{\[]|[-0-9.eE]+\s*[,\]])|[{\[][ \t]*\n', start):
        return "jsonl"
    sample = [line for line in lines.sample(20) if line.strip(BLANKS)]
    if has_spaced_header(lines.source, sample):
        return "csv"
    if any("\t" in line for line in sample):
        # Tabs may stand in either. Only a table has a header: names, or pandas' 0, 1, 2.
        fields = split_fields(sample[0])
        count = trailing_numbers(fields)
        is_header = count < 2 or fields[-count:] == [str(number) for number in range(count)]
        return "tsv" if is_header and (len(fields) != 2 or count != 2) else "glove"
    if has_delimited_start(lines.source, sample):
        return "csv"
    sample = [line for line in sample if not is_comment(split_fields(line))]
    spaced = [fields for fields in map(split_fields, sample) if trailing_numbers(fields[1:])]
    is_glove = spaced and 2 * len(spaced) >= len(sample) and not spaced[-1][-2].endswith((",", ";"))
    return "glove" if is_glove else "csv"
