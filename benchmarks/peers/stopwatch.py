"""The clock that every solver runs against. Time spent measuring the error is not counted."""

import json
import sys
import time

import numpy as np


class Trace:
    """Reads the job from the command line, records (seconds, error), and writes the result."""

    def __init__(self):
        self.job = json.loads(sys.argv[1])
        reference = np.load(self.job["reference"])
        self.points, self._values = reference["points"], reference["values"]
        if "noise" in reference:  # a real case, whose last point is the deep one
            self.points, self._values = self.points[:-1], self._values[:-1]
        self.rows = []
        self._start = time.perf_counter()

    @property
    def seconds(self):
        return time.perf_counter() - self._start

    @property
    def expired(self):
        return self.seconds > self.job["seconds"]

    def record(self, predict, force=False):
        now = self.seconds
        if force or not self.rows or now > 1.15 * self.rows[-1][0]:
            difference = np.reshape(predict(self.points), self._values.shape) - self._values
            if difference.ndim == 2:  # a flow, whose pressure may have any level
                difference[:, 2] -= difference[:, 2].mean()
            errors = np.linalg.norm(difference, axis=0) / np.linalg.norm(self._values, axis=0)
            self.rows.append((now, float(errors.max())))
            self._start += self.seconds - now

    def write(self):
        with open(self.job["output"], "w") as file:
            json.dump(self.rows, file)
