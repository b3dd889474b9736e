"""A consistent, compact copy of one snapshot."""

from __future__ import annotations

from pathlib import Path

from streamlsf.errors import InvalidInputError
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.storage import filter_file, index_folder
from streamlsf.storage.lmdb import data_file
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state_record import load_state


def backup(txn: Txn, matrices: dict[int, FilterMatrix], environment: Environment, target: Path) -> None:
    """The target becomes an index only once all of it is on disk."""

    def fill() -> None:
        with index_folder.opened(target) as folder:
            for generation, matrix in matrices.items():
                filter_file.save(folder, generation, matrix)
        environment.copy_data(txn, target)

    environment.check_pages()  # LMDB trusts them
    if target.is_relative_to(environment.path):
        raise InvalidInputError(f"{target} lies within the index; back up to a folder outside it")
    with data_file.translating(target, damaged=environment.path):
        lock, created = index_folder.claim(target, fill, load_state(txn).format)
        lock.give_up()
    if not created:
        raise InvalidInputError(f"{target} already holds an index; back up to a new or empty folder")
