"""The file that lets a solve continue where it ended."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from infsup_tf.errors import ProblemError
from infsup_tf.problem.problem import Problem
from infsup_tf.solution import storage
from infsup_tf.solution.atomic import PathLike
from infsup_tf.solution.fingerprint import fingerprint, matches


class Checkpoint:
    """`stored` is what the file held, or None if there was no file."""

    def __init__(self, path: PathLike, problem: Problem, settings: dict[str, Any]) -> None:
        self.path, self._next_write = path, 0.0
        self._header = {"problem": fingerprint(problem), "settings": settings}
        self.stored = storage.read(path, "checkpoint") if Path(path).expanduser().exists() else None
        if self.stored is None:
            return
        advice = "Give another path, or delete that file to start afresh."
        if not matches(problem, self.stored["problem"]):
            raise ProblemError(
                f"The checkpoint {path} belongs to another problem: its domain, equation or "
                f"conditions differ. {advice}"
            )
        before = self.stored["settings"]
        for name in sorted(settings.keys() | before.keys()):
            if settings.get(name) != before.get(name) and (name, settings.get(name)) != (
                "seed",
                None,
            ):
                raise ValueError(
                    f"The checkpoint {path} was made with {name}={before.get(name)!r}. "
                    f"Received: {name}={settings.get(name)!r}. {advice}"
                )
        self._header["settings"] = before

    @property
    def is_due(self) -> bool:
        return time.perf_counter() >= self._next_write

    def write(self, state: dict[str, Any]) -> None:
        start = time.perf_counter()
        storage.write(self.path, "checkpoint", self._header | state)
        # Writing takes a twentieth of the time at most.
        self._next_write = start + 20 * (time.perf_counter() - start)
