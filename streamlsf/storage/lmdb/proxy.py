"""The base of what stands in for an `lmdb.Environment` on macOS."""

from __future__ import annotations

from typing import Any, Self

import lmdb


class EnvironmentProxy:
    """It passes on every call that a subclass does not define."""

    def __init__(self, environment: lmdb.Environment) -> None:
        self._environment: Any = environment

    def __getattr__(self, name: str) -> Any:
        return getattr(self._environment, name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
