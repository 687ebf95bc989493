"""Replaces files and folders so that a crash or a full disk leaves the old ones whole."""

import ctypes
import glob
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
_LISTING = ".infsup_tf"  # names what we wrote in a folder, which marks the folder as ours
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory")  # of file browsers


def local_path(path: PathLike) -> Path:
    if re.match(r"[A-Za-z][\w+.-]+:/", os.fspath(path)):
        raise ValueError(
            f"{path} is an address, and only local paths are supported. Use a local one, and copy "
            "it with tf.io.gfile or your storage's own tool."
        )
    return Path(path).expanduser().resolve()


def _draft_beside(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    for old in path.parent.glob(f".{glob.escape(path.name)}.*.*.draft"):
        if _has_ended(old.name.split(".")[-3]):
            _remove(old)
    return path.with_name(f".{path.name}.{os.getpid()}.{secrets.token_hex(4)}.draft")


def _has_ended(process: str) -> bool:
    if os.name == "posix" and process.isdigit():
        try:
            os.kill(int(process), 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return False


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _flush(path: Path) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing_file(path: PathLike) -> Iterator[Path]:
    """Yields a path to write to, which becomes `path` if the block ends well."""
    target = local_path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder, and is left as it is. Give a file's name.")
    draft = _draft_beside(target)
    try:
        yield draft
        _flush(draft)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        _remove(draft)


@contextmanager
def replacing_folder(path: PathLike) -> Iterator[Path]:
    """As `replacing_file`. An existing folder must be empty, or hold only what we wrote."""
    target = local_path(path)
    if target.exists() and (not target.is_dir() or _contents(target) - _ours(target)):
        raise FileExistsError(
            f"{path} holds something that is not an infsup_tf export, and is left as it is. "
            "Choose another folder, or remove this one yourself."
        )
    draft = _draft_beside(target)
    try:
        draft.mkdir()
        yield draft
        (draft / _LISTING).write_text("\n".join(sorted(_contents(draft) | {_LISTING})))
        for file in filter(Path.is_file, draft.rglob("*")):
            _flush(file)
        if not target.exists():
            draft.rename(target)
        elif _is_working_folder(target):
            _refill(target, draft)
        else:
            _exchange(draft, target)
    finally:
        _remove(draft)


def _contents(folder: Path) -> set[str]:
    entries = (entry for entry in folder.rglob("*") if not _LITTER.fullmatch(entry.name))
    return {entry.relative_to(folder).as_posix() for entry in entries}


def _is_working_folder(folder: Path) -> bool:
    try:
        return Path.cwd().resolve().is_relative_to(folder)
    except FileNotFoundError:
        return False


def _refill(target: Path, draft: Path) -> None:
    """The folder itself must stay, or the process would be left in one that is gone."""
    for name in sorted(_contents(draft)):
        if (draft / name).is_dir():
            (target / name).mkdir(exist_ok=True)
        else:
            os.replace(draft / name, target / name)


def _ours(folder: Path) -> set[str]:
    listing = folder / _LISTING
    return set(listing.read_text().splitlines()) if listing.is_file() else set()


def _exchange(first: Path, second: Path) -> None:
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    current_folder, exchange = -100, 2
    if rename and not rename(current_folder, bytes(first), current_folder, bytes(second), exchange):
        return
    aside = first.with_suffix(".previous")  # a crash between the renames leaves the old one here
    second.rename(aside)
    try:
        first.rename(second)
    except OSError:
        aside.rename(second)
        raise
    aside.rename(first)
