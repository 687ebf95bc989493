"""The file format: a zip archive of one JSON manifest and NumPy arrays, with no pickle."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from infsup_tf.arguments import Array

FORMAT_VERSION = 3
_MANIFEST = "infsup_tf.json"


def pack(file: Path | IO[bytes], kind: str, state: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as archive:

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray):
                raise TypeError(f"Cannot store {value!r}")
            name = f"{len(archive.namelist())}.npy"
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
            return {"$array": name}

        manifest = {"kind": kind, "version": FORMAT_VERSION, "state": state}
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, default=store))


@contextmanager
def explaining_damage(name: object) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        NotImplementedError,
        RuntimeError,
        KeyError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{name} is truncated or damaged ({error!r:.200}). Restore it from a copy."
        ) from error


def unpack(content: bytes, kind: str, name: object) -> dict[str, Any]:
    foreign = ValueError(
        f"{name} is not an infsup_tf file. Only `save` and `checkpoint=` write them."
    )
    if not b"PK\x03\x04".startswith(content[:4]):
        raise foreign
    with explaining_damage(name):
        archive = zipfile.ZipFile(io.BytesIO(content))
    if _MANIFEST not in archive.namelist():
        raise foreign
    with explaining_damage(name):
        text = archive.read(_MANIFEST)
        header = json.loads(text)
        version, found = int(header["version"]), header["kind"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade infsup_tf."
        )
    if found != kind:
        how = "solve(problem, checkpoint=path)" if found == "checkpoint" else "load(path)"
        raise ValueError(f"{name} holds a {found}, not a {kind}. Open it with {how}.")

    def fetch(entry: dict[str, Any]) -> Any:
        if "$array" not in entry:
            return entry
        return np.load(io.BytesIO(archive.read(entry["$array"])), allow_pickle=False)

    with explaining_damage(name):
        return json.loads(text, object_hook=fetch)["state"]


def as_array(kind: str, state: dict[str, Any]) -> Array:
    """The bytes of a file, in a form that Keras can keep among a model's weights."""
    buffer = io.BytesIO()
    pack(buffer, kind, state)
    return np.frombuffer(buffer.getvalue(), np.uint8)


def from_array(array: Array, kind: str) -> dict[str, Any]:
    return unpack(array.tobytes(), kind, "The weights file")
