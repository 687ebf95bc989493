"""One run of `solve`, with no tolerance, so that it uses all its time."""

import keras
from stopwatch import Trace

import infsup_tf as isn
from benchmarks.cases import CASES
from benchmarks.correlated.cases import TARGETS
from benchmarks.coupled.cases import COUPLED
from benchmarks.families.cases import FAMILIES
from benchmarks.real.cases import REAL

trace = Trace()


class Record(keras.callbacks.Callback):
    def on_epoch_end(self, epoch, logs=None):
        trace.record(self.model.fields()[0].values)


cases = CASES | REAL | FAMILIES | COUPLED | {case.name: case for case in TARGETS}
problem = cases[trace.job["case"]].state()
limit = trace.job["seconds"] - trace.seconds
solution = isn.solve(
    problem, tol=0, time_limit=limit, seed=trace.job["seed"], callbacks=[Record()], verbose=0
)
trace.record(solution._u.values, force=True)
trace.write()
