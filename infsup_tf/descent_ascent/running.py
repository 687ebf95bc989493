"""Turns one training step into a function that takes many, on one replica or on several."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf

from infsup_tf.numerics.replicas import Replicas
from infsup_tf.residuals.rows import Sample
from infsup_tf.solvers.reporting import LOG_NAMES


def step_runner(
    model: keras.Model, replicas: Replicas, blocks: Sequence[Sample]
) -> Callable[..., Any]:
    """The function takes `count` steps on the blocks' batches, from number `first` on, and sums
    their logs. `blocks` has one block for each replica of this process."""

    def logs_of(batch: Sample) -> Any:
        logs = model.train_step(batch)
        return tf.stack([logs[name] for name in LOG_NAMES])

    def on_replicas(*batches: Sample) -> Any:
        shares = replicas.per_replica(lambda replica: batches[replicas.local.index(replica)])
        return replicas.strategy.experimental_local_results(
            replicas.strategy.run(logs_of, (shares,))
        )[0]

    step: Any = on_replicas if replicas.has_scope else logs_of
    if not (replicas.has_scope or model.run_eagerly):
        step = tf.function(step, jit_compile=bool(model.jit_compile), autograph=False)

    def run(blocks: Sequence[Sample], first: Any, count: Any) -> Any:
        def body(index: Any, total: Any) -> tuple[Any, Any]:
            batches = [
                {k: r.map(lambda a: a[index % a.shape[0]]) for k, r in b.items()} for b in blocks
            ]
            return index + 1, total + step(*batches)

        start = first, tf.zeros(len(LOG_NAMES), model.dtype)
        return tf.while_loop(lambda i, _: i < first + count, body, start, parallel_iterations=1)[1]

    if model.run_eagerly:
        return run
    # Traced here, or TensorFlow takes each new model for a retrace.
    number = tf.TensorSpec((), tf.int32)
    return tf.function(run, autograph=False).get_concrete_function(blocks, number, number)
