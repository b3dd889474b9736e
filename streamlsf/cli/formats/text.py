"""Bytes to lines: gzip, encodings, line ends and slow pipes, for every text format."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import select
import stat
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from streamlsf.cli.formats.batch import BadRowError, Batch, NumberedRow, Source, Stacker, excerpt
from streamlsf.limits import MAX_METADATA_BYTES

# Escapes can make a line of JSON six times as long as its metadata.
MAX_LINE_CHARS = 8 * MAX_METADATA_BYTES
# Readers work out a file's layout from this much of its beginning.
SAMPLE_CHARS = 2**24
# They judge the type of a column on this many lines.
TYPE_SAMPLE_LINES = 100_000
# How long a row from a pipe may wait for others to share its commit.
PIPE_WAIT_SECONDS = 0.1
BLANKS = " \t\x1a"  # the last is DOS's end-of-file mark
GZIP_MAGIC = b"\x1f\x8b\x08"

_CHUNK_BYTES = 2**16
_BEGINNING_CHARS = 2**17
_SAMPLE_CELLS = 200_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNDECODED = re.compile("[\udc00-\udcff]")


T = TypeVar("T")


def _keep_undecoded(error: UnicodeError) -> tuple[str, int]:
    """Like surrogateescape, but for all bytes, so that the line they stand in can be named."""
    assert isinstance(error, UnicodeDecodeError)
    return "".join(chr(0xDC00 + byte) for byte in error.object[error.start : error.end]), error.end


codecs.register_error("streamlsf.keep", _keep_undecoded)


def _marked_encoding(head: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)


def _unmarked_utf16(head: bytes) -> str | None:
    """Numbers are ASCII, so in UTF-16 most of the bytes on one side are zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def unzipped(file: io.BufferedReader) -> io.BufferedIOBase:
    return gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == GZIP_MAGIC[:2] else file


def read_chunk(source: Source, stream: io.BufferedIOBase) -> bytes:
    try:
        return stream.read1(_CHUNK_BYTES)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise source.error(f"the gzip data is cut short or damaged ({error})") from error


class Lines:
    """The lines of a file or pipe, without their ends, with as much look-ahead as a reader asks for."""

    def __init__(self, source: Source, file: io.BufferedReader) -> None:
        self.source = source
        self.consumed = 0  # lines
        status = os.fstat(file.fileno())
        self.is_pipe = not stat.S_ISREG(status.st_mode)
        self._file, self._size = file, status.st_size
        self._bytes = unzipped(file)
        self._lines: list[str] = []
        self._next = 0  # in _lines
        self._partial: list[str] = []
        self._partial_chars = self._chars_read = self._chars_consumed = 0
        self.all_read = False

        head = self._read()
        while 0 < len(head) < 4 and (more := self._read()):
            head += more
        self._declared = _marked_encoding(head) or source.options.encoding or _unmarked_utf16(head)
        if not self._declared and head.count(0) > max(8, len(head) / 8):
            raise source.error("this is binary data of no known kind; name its format with --format")
        decoder = codecs.getincrementaldecoder(self._declared or "utf-8")("streamlsf.keep")
        self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        self._add(head)

    def peek(self, ahead: int = 0) -> str | None:
        """The line that comes `ahead` lines after the next, or None beyond the end."""
        while self._next + ahead >= len(self._lines):
            if self.all_read:
                return None
            self._add(self._read())
        return self._lines[self._next + ahead]

    def beginning(self) -> str:
        """The text from its first letter on, without waiting for the end of a very long first line."""
        while True:
            text = "".join(f"{line}\n" for line in self._lines) + "".join(self._partial)
            text = text.lstrip(BLANKS + "\n\ufeff")
            if self.all_read or "\n" in text or self._chars_read > _BEGINNING_CHARS:
                return text
            self._add(self._read())

    def chunks(self) -> Iterator[str]:
        """Consumes the text in pieces that need not be lines."""
        while True:
            lines, partial = self._lines[self._next :], "".join(self._partial)
            for number, text in enumerate([*lines, partial], self.consumed + 1):
                try:
                    self.check_decoded(text, number)
                except BadRowError as problem:
                    raise self.source.error(str(problem), number) from None
            self.advance(len(lines))
            self._chars_consumed += len(partial)
            self._partial, self._partial_chars = [], 0
            yield "".join(f"{line}\n" for line in lines) + partial
            if self.all_read:
                return
            self._add(self._read())

    def advance(self, count: int = 1) -> None:
        """Consumes lines that have been peeked at."""
        self._chars_consumed += sum(map(len, self._lines[self._next : self._next + count])) + count
        self._next += count
        self.consumed += count
        if self._next * 2 > len(self._lines):
            del self._lines[: self._next]
            self._next = 0

    def resume(self) -> None:
        """Passes over what an earlier reading has given already."""
        while self.consumed < self.source.start and self.peek() is not None:
            self.advance(min(self.source.start - self.consumed, len(self._lines) - self._next))

    def sample(self, most: int, at_least: int = 1) -> list[str]:
        """The coming lines. A slow pipe is waited for only until `at_least` of them hold something."""
        lines: list[str] = []
        chars = 0
        deadline = time.monotonic() + PIPE_WAIT_SECONDS
        while len(lines) < most and chars < SAMPLE_CHARS:
            if at_least <= 0 and not self.ready(deadline, len(lines)):
                break
            if (line := self.peek(len(lines))) is None:
                break
            lines.append(line)
            chars += len(line) + 1
            at_least -= bool(line.strip(BLANKS))
        return lines

    def ready(self, deadline: float, ahead: int = 0) -> bool:
        """Whether a line that holds something, or the end, arrives by the deadline."""
        while self.is_pipe and not self.all_read:
            if self._next + ahead < len(self._lines):
                if self._lines[self._next + ahead].strip(BLANKS):
                    break
                ahead += 1
            elif (wait := deadline - time.monotonic()) > 0 and select.select([self._file], [], [], wait)[0]:
                self._add(self._read())
            else:
                return False
        return True

    def numbered(self) -> Iterator[tuple[int, str]]:
        """Consumes the remaining lines, and gives those that hold something."""
        self.resume()
        while (line := self.peek()) is not None:
            self.advance()
            if line.strip(BLANKS):
                yield self.consumed, line

    def check_decoded(self, text: str, line: int) -> None:
        """Refuses text with bytes that its encoding does not allow."""
        if text.isascii() or not (found := _UNDECODED.search(text)):
            return
        byte = f"byte 0x{ord(found.group()) - 0xDC00:02X}"
        if self._declared:
            raise BadRowError(f"{byte} is not valid in the encoding {self._declared}")
        around = text[max(0, found.start() - 12) : found.start() + 12].encode(errors="surrogateescape")
        raise self.source.error(
            f"{byte} is not UTF-8, and the file does not say which code page it uses; name it with "
            f"--encoding (cp1252, for one, reads {excerpt(around.decode('cp1252', 'replace'))})",
            line,
        )

    @property
    def fraction(self) -> float | None:
        if self.is_pipe or not self._size:
            return None
        return min(1.0, self._file.tell() / self._size * self._chars_consumed / max(1, self._chars_read))

    def _read(self) -> bytes:
        return read_chunk(self.source, self._bytes)

    def _add(self, chunk: bytes) -> None:
        self.all_read = not chunk
        try:
            text = self._decoder.decode(chunk, final=self.all_read)
        except UnicodeError as error:
            raise self.source.error(f"{error}; try another --encoding") from error
        self._chars_read += len(text)
        *whole, rest = text.split("\n")
        if self.all_read and (rest or self._partial_chars):
            whole, rest = [*whole, rest], ""
        if whole:
            whole[0] = "".join(self._partial) + whole[0]
            self._partial, self._partial_chars = [], 0
            # Files that were joined with `cat` have a byte-order mark at each seam.
            self._lines += [line.removeprefix("\ufeff") for line in whole]
        self._partial.append(rest)
        self._partial_chars += len(rest)
        if self._partial_chars > MAX_LINE_CHARS:
            line = self.consumed + len(self._lines) - self._next + 1
            raise self.source.error(f"the line is longer than {MAX_LINE_CHARS:,} characters", line)


def first_rows(rows: Iterable[T], width: Callable[[T], int]) -> list[T]:
    """Enough rows to judge a layout by. Wide rows say as much as narrow ones, and cost more."""
    taken, cells = [], 0
    for row in rows:
        taken.append(row)
        if (cells := cells + width(row)) > _SAMPLE_CELLS and len(taken) > 2:
            break
    return taken


def gather(
    lines: Lines, rows: Iterable[NumberedRow], *, has_ids: bool, id_type_guessed: bool = False
) -> Iterator[Batch]:
    """Groups rows into batches, and gives a short batch rather than wait for a slow pipe."""
    stacker = Stacker(lines.source.dim)
    held: list[NumberedRow] = []

    def batch() -> Batch:
        return stacker.batch(
            held,
            has_ids=has_ids,
            unit="line",
            end=lines.consumed,
            fraction=lines.fraction,
            id_type_guessed=id_type_guessed,
        )

    deadline = 0.0
    for row in rows:
        if not held:
            deadline = time.monotonic() + PIPE_WAIT_SECONDS
        held.append(row)
        if len(held) >= lines.source.batch_rows or not lines.ready(deadline):
            yield batch()
            held.clear()
    if held:
        yield batch()
