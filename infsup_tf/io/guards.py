"""Checks on what a file declares, made before any memory or time is spent on it."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from infsup_tf.common.arguments import Array

_MOST_INFLATED = 64_000_000  # bytes; a compressed archive may grow to this, and a plain one no more
_MOST_DIRECTORY = 8_000_000  # bytes of a zip's table of contents, about 100,000 members
_LONGEST_EMPTY_AXIS = 100_000


@contextmanager
def explaining_damage(name: object, *passing: type[Exception]) -> Iterator[None]:
    """Whatever a file's content causes, but for the errors `passing`, becomes one ValueError."""
    try:
        yield
    except passing:
        raise
    except Exception as error:
        raise ValueError(
            f"{name} is truncated or damaged ({error!r:.200}). Restore it from a copy."
        ) from error


def require(is_sound: object, what: str) -> None:
    if not is_sound:
        raise ValueError(f"impossible {what}")


class _Sipping(io.BufferedReader):
    """zipfile reads the table of contents in one piece, however long it claims to be."""

    most: float = _MOST_DIRECTORY

    def read(self, size: int | None = -1) -> bytes:
        require((size or 0) <= self.most, "table of contents")
        return super().read(size)

    def __del__(self) -> None:
        """Leaves the file to whoever opened it."""


def open_zip(file: IO[bytes]) -> zipfile.ZipFile:
    reader = _Sipping(file)  # type: ignore[arg-type]
    archive, reader.most = zipfile.ZipFile(reader), math.inf
    return archive


def inflated_size(archive: zipfile.ZipFile, file_size: int) -> int:
    """The bytes in all the members, unless that is far more than the file holds."""
    members, plain = archive.infolist(), (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    require(all(member.compress_type in plain for member in members), "kind of compression")
    size = sum(member.file_size for member in members)
    require(size <= max(file_size, _MOST_INFLATED), f"size, {size:,} bytes from {file_size:,}")
    return size


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:  # without a size, zipfile inflates past the declared one
        return member.read(archive.getinfo(name).file_size + 1)


def read_array(archive: zipfile.ZipFile, name: str) -> Array:
    formats = np.lib.format
    with archive.open(name) as member:
        is_first = formats.read_magic(member) == (1, 0)
        header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, _, dtype = header(member)
        if not dtype.hasobject:  # which NumPy refuses in its own words
            size, held = math.prod(shape), archive.getinfo(name).file_size - member.tell()
            require(dtype.kind in "biufc" and size * dtype.itemsize == held, f"header of {name}")
            require(max(shape, default=0) <= max(size, _LONGEST_EMPTY_AXIS), f"shape of {name}")
        member.seek(0)
        return formats.read_array(member, allow_pickle=False)
