"""Writes and reads the package's archives as files."""

from __future__ import annotations

from typing import Any

from infsup_tf.archive import pack, unpack
from infsup_tf.solution.atomic import PathLike, local_path, replacing_file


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
