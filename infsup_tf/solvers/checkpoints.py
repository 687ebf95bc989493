"""The file that lets a solve continue where it ended."""

import time
import warnings
from typing import Any

from infsup_tf.common.atomic import PathLike, local_path
from infsup_tf.common.errors import ProblemError
from infsup_tf.io import archive, guards
from infsup_tf.io.codecs import COUNT
from infsup_tf.io.fingerprint import fingerprint, matches
from infsup_tf.numerics.replicas import Replicas
from infsup_tf.problem.problem import Problem


class Checkpoint:
    """`stored` is what the file held, or None if there was none. Only the chief has the file."""

    def __init__(
        self, path: PathLike, problem: Problem, settings: dict[str, Any], replicas: Replicas
    ) -> None:
        self._has_warned, file = False, local_path(path)
        self.path, self._next_write, self._is_chief = path, 0.0, replicas.is_chief
        self._header = {"problem": fingerprint(problem), "settings": settings}
        stored = fault = None
        if replicas.is_chief and file.exists():
            try:
                stored = archive.read(path, "checkpoint")
            except ValueError as error:  # raised below, so that no worker is left waiting
                fault = str(error)
        self.stored, fault = replicas.share([stored, fault])
        if fault:
            raise ValueError(fault)
        if self.stored is None:
            return
        advice = "Give another path, or delete that file to start afresh."
        with guards.explaining_damage(path, ProblemError):
            is_same, before = matches(problem, self.stored["problem"]), {**self.stored["settings"]}
            COUNT.read(self.stored["seed"])
            guards.require(isinstance(self.stored["method"], dict), "method")
        if not is_same:
            raise ProblemError(
                f"The checkpoint {path} belongs to another problem: its domain, equation or "
                f"conditions differ. {advice}"
            )
        if settings["seed"] is None:
            settings = settings | {"seed": before.get("seed")}
        for name in sorted(settings.keys() | before.keys()):
            if settings.get(name) != before.get(name):
                raise ValueError(
                    f"The checkpoint {path} was made with {name}={before.get(name)!r}. "
                    f"Received: {name}={settings.get(name)!r}. {advice}"
                )
        self._header["settings"] = before

    def delete(self) -> None:
        if self._is_chief:
            local_path(self.path).unlink(missing_ok=True)

    @property
    def is_due(self) -> bool:
        return time.perf_counter() >= self._next_write

    def write(self, state: dict[str, Any], must_succeed: bool) -> None:
        if not self._is_chief:
            return
        start = time.perf_counter()
        try:
            archive.write(self.path, "checkpoint", self._header | state)
        except (OSError, ValueError) as error:  # the second, if it has grown too large
            if must_succeed:
                raise
            if not self._has_warned:
                message = f"The checkpoint {self.path} could not be written: {error}."
                warnings.warn(f"{message} The solve goes on, and will try again.", stacklevel=1)
            self._has_warned = True
        # Writing takes a twentieth of the time at most.
        self._next_write = start + 20 * (time.perf_counter() - start)
