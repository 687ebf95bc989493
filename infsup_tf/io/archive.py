"""The file format: a zip archive of one JSON manifest and NumPy arrays, with no pickle."""

import io
import json
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.atomic import PathLike, local_path, replacing_file
from infsup_tf.io import guards
from infsup_tf.io.guards import explaining_damage

FORMAT_VERSION = 4
_MANIFEST = "infsup_tf.json"
_MOST_BYTES, _MOST_SOLUTION_BYTES = 4_000_000_000, 400_000_000
_MOST_MANIFEST_BYTES, _MOST_CONTAINERS = 64_000_000, 2_000_000  # each list takes 60 bytes or more
_STRING_OR_NOT_FINITE = re.compile(r'"(?:[^"\\]++|\\.)*+"|(-?Infinity|NaN)')


def _require_modest(name: object, kind: str, size: int, manifest_size: int, text: bytes) -> None:
    most = _MOST_SOLUTION_BYTES if kind == "solution" else _MOST_BYTES
    containers = text.count(b"[") + text.count(b"{")
    if size > most or manifest_size > _MOST_MANIFEST_BYTES or containers > _MOST_CONTAINERS:
        raise ValueError(
            f"{name} is too large, at {size / 1e6:,.0f} MB. A {kind} may have {most / 1e6:,.0f} "
            f"MB, of which its history and shapes may take {_MOST_MANIFEST_BYTES / 1e6:.0f} MB "
            f"and {_MOST_CONTAINERS:,} vertices. `export` has no limit."
        )


def pack(file: Path | IO[bytes], kind: str, state: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as zipped:

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray):
                raise TypeError(f"Cannot store {value!r}")
            name = f"{len(zipped.filelist)}.npy"
            with zipped.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
            return {"$array": name}

        text = json.dumps({"kind": kind, "version": FORMAT_VERSION, "state": state}, default=store)
        # JSON has no word for these numbers.
        text = _STRING_OR_NOT_FINITE.sub(
            lambda m: f'{{"$float": "{m[1]}"}}' if m[1] else m[0], text
        )
        zipped.writestr(zipfile.ZipInfo(_MANIFEST), text)
        size = sum(member.file_size for member in zipped.filelist)
        _require_modest(f"This {kind}", kind, size, len(text), text.encode())


def unpack(file: IO[bytes], kind: str, name: object) -> dict[str, Any]:
    foreign = ValueError(
        f"{name} is not an infsup_tf file. Only `save` and `checkpoint=` write them."
    )
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    with explaining_damage(name):
        file_size, zipped = file.seek(0, io.SEEK_END), guards.open_zip(file)
    if _MANIFEST not in zipped.namelist():
        raise foreign
    with explaining_damage(name):
        sizes = guards.inflated_size(zipped, file_size), zipped.getinfo(_MANIFEST).file_size
    _require_modest(name, kind, *sizes, b"")
    with explaining_damage(name):
        text = guards.read_member(zipped, _MANIFEST)
    _require_modest(name, kind, *sizes, text)
    _check_header(text, kind, name)
    unread = set(zipped.namelist())

    def fetch(entry: dict[str, Any]) -> Any:
        if "$array" in entry:
            unread.remove(entry["$array"])  # one member many times over would fill the memory
            return guards.read_array(zipped, entry["$array"])
        return float(entry["$float"]) if "$float" in entry else entry

    with explaining_damage(name):
        return dict(json.loads(text, object_hook=fetch)["state"])


def _check_header(text: bytes, kind: str, name: object) -> None:
    with explaining_damage(name):
        header = json.loads(text)
        version, found = int(header["version"]), header["kind"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade infsup_tf."
        )
    if found != kind:
        how = "solve(problem, checkpoint=path)" if found == "checkpoint" else "load(path)"
        raise ValueError(f"{name} holds a {found!s:.40}, not a {kind}. Open it with {how}.")


def write(path: PathLike, kind: str, state: dict[str, Any]) -> None:
    with replacing_file(path) as draft:
        pack(draft, kind, state)


def read(path: PathLike, kind: str) -> dict[str, Any]:
    file = local_path(path)
    if file.is_dir():
        raise ValueError(
            f"{path} is a folder, not an infsup_tf file. An export opens with tf.saved_model.load."
        )
    with open(file, "rb", buffering=0) as opened:
        return unpack(opened, kind, path)


def as_array(kind: str, state: dict[str, Any]) -> Array:
    """The bytes of a file, in a form that Keras can keep among a model's weights."""
    buffer = io.BytesIO()
    pack(buffer, kind, state)
    return np.frombuffer(buffer.getvalue(), np.uint8)


def from_array(array: Array, kind: str) -> dict[str, Any]:
    return unpack(io.BytesIO(array.tobytes()), kind, "The weights file")
