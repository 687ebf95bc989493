"""The bytes that two workers exchange in a step, from Linux's counter for the loopback interface.

python -m benchmarks.traffic
"""

import os
import time
import warnings
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

import infsup_tf as isn
from benchmarks.loopback import workers


class Meter(keras.callbacks.Callback):
    def __init__(self):
        super().__init__()
        self.readings = []

    def on_train_batch_end(self, batch, logs=None):
        lines = Path("/proc/net/dev").read_text().splitlines()
        received = next(line.split(":")[1].split()[0] for line in lines if " lo:" in line)
        self.readings.append((int(received), time.perf_counter()))

    def report(self, name, parameters):
        traffic, seconds = np.median(np.diff(self.readings, axis=0), axis=0)
        return f"| {name} | {parameters:,} | {traffic:,.0f} | {1e3 * seconds:.0f} |"


def work():
    warnings.simplefilter("ignore")
    strategy, lines = tf.distribute.MultiWorkerMirroredStrategy(), []
    with strategy.scope():
        for width in (32, 100):
            model, meter = (
                isn.InfSupNet(isn.catalog.poisson(5), width=width, derivatives="auto"),
                Meter(),
            )
            model.compile()
            model.fit(steps_per_epoch=50, callbacks=[meter], verbose=0)
            lines.append(
                meter.report("descent-ascent", model.u.count_params() + model.v.count_params())
            )
        for width in (12, 26):
            options = {"activation": "tanh", "width": width, "callbacks": [meter := Meter()]}
            solution = isn.solve(isn.catalog.poisson(5), max_steps=8, tol=0, verbose=0, **options)
            lines.append(meter.report("Newton", len(solution._u.parameters)))
    if strategy.cluster_resolver.task_id == 0:
        print("| method | parameters | bytes a step | ms a step |", *lines, sep="\n")


def main():
    if "TF_CONFIG" in os.environ:
        return work()
    with workers(*[["-m", "benchmarks.traffic"]] * 2) as started:
        if any(process.wait() for process in started):
            raise SystemExit("A worker failed.")


if __name__ == "__main__":
    main()
