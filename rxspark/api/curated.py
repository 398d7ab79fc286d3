"""Keeping an object's inner workings out of `help` and tab completion. Programs that use them go on working."""

from collections.abc import Iterable
from typing import ClassVar


class _CuratedType(type):
    def __dir__(cls) -> Iterable[str]:
        return [name for name in super().__dir__() if name not in cls._plumbing]  # type: ignore[attr-defined]


class Curated(metaclass=_CuratedType):
    _plumbing: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> Iterable[str]:
        return [name for name in super().__dir__() if name not in self._plumbing]
