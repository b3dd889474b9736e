"""Every error that streamlsf raises."""


class Error(Exception):
    """The base of all streamlsf errors."""


class InvalidInputError(Error, ValueError):
    """An argument was refused, and nothing was changed."""


class DuplicateIdError(Error):
    """`insert` met an id that exists or repeats, and nothing was changed."""


class IndexNotFoundError(Error, FileNotFoundError):
    """There is no index at the path."""


class ReadOnlyError(Error):
    """A write was asked of a read-only handle."""


class ClosedError(Error):
    """The index, snapshot or transaction has ended."""


class CorruptIndexError(Error):
    """Stored data is missing or damaged."""


class FormatVersionError(Error):
    """The index was written in a format that this release does not know."""


class StorageError(Error, OSError):
    """The file system refused: a full disk, a limit, a permission or a lock."""


class BusyError(StorageError):
    """A write gave up waiting for another writer after the handle's `timeout`, and nothing was changed."""


class MissingIndexError(IndexNotFoundError, CorruptIndexError):
    """The index of an open handle has been moved or deleted. Release 0.1.0 reported that as damage."""


class ReplacedIndexError(StorageError):
    """The path of an open handle now leads to another index."""
