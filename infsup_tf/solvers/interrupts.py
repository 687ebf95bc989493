"""Ctrl-C returns the best solution so far, and must also end a loop of solves.

So the interrupt is raised again if the same loop comes back for another solve.
"""

import inspect
import threading
from types import FrameType

_LEVELS = 3  # of callers, so that a loop may call `solve` through a helper or two
_interrupted = threading.local()


def _places() -> list[tuple[FrameType, int]]:
    """The frames that called `solve`, each with the instruction that it is at."""
    places: list[tuple[FrameType, int]] = []
    frame = inspect.currentframe()
    while frame and len(places) < _LEVELS:
        if not frame.f_globals.get("__name__", "").startswith("infsup_tf."):
            places.append((frame, frame.f_lasti))
        frame = frame.f_back
    return places


def note_interrupt() -> None:
    _interrupted.places = _places()


def end_an_interrupted_loop() -> None:
    before, _interrupted.places = getattr(_interrupted, "places", []), []
    for (frame, place), (earlier, earlier_place) in zip(_places(), before, strict=False):
        if frame.f_code is not earlier.f_code or place != earlier_place:
            return
        if frame is earlier:
            raise KeyboardInterrupt("Ctrl-C stopped the last solve of this loop.")
