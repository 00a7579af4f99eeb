"""Keep a long batch's fits out of memory, when no folder is given to save them in."""

import os
import pickle
import threading
import weakref
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import IO, Any


class Overflow:
    """A temporary file that takes what exceeds some bytes. It lasts as long as its items."""

    def __init__(self, room: float = 2e8) -> None:
        self._room, self._lock = room, threading.Lock()
        self._file: IO[bytes] | None = None

    def keep(self, value: Any) -> Any:
        """Return the value while there is room, or if the disk has none; else `Stored`."""
        arrays: list[pickle.PickleBuffer] = []
        with suppress(Exception):  # such as a full disk, or what cannot be pickled
            rest = pickle.dumps(value, 5, buffer_callback=arrays.append)
            parts = [memoryview(rest), *(array.raw() for array in arrays)]
            self._room -= sum(map(len, parts))
            if self._room < 0 and arrays:
                return Stored(self, self._append(parts), [*map(len, parts)])
        return value

    def _append(self, parts: list[memoryview]) -> int:
        with self._lock:
            if self._file is None:
                self._file = TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start = self._file.seek(0, os.SEEK_END)
            if any(self._file.write(part) != len(part) for part in parts):
                raise OSError("The disk is full.")
        return start

    def read(self, start: int, sizes: list[int]) -> list[bytearray]:
        assert self._file is not None
        with self._lock:
            self._file.seek(start)
            return [bytearray(self._file.read(size)) for size in sizes]


@dataclass(frozen=True)
class Stored:
    """A value in an `Overflow`. A copy or a pickle of it is the value itself."""

    overflow: Overflow
    start: int
    sizes: list[int]

    def __reduce__(self) -> tuple[Any, ...]:
        return copy, (self.load(),)

    def load(self) -> Any:
        rest, *arrays = self.overflow.read(self.start, self.sizes)
        return pickle.loads(rest, buffers=arrays)
