"""Turns one training step into a function that takes many, on one replica or on several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf

from infsup_tf.training.collocation import Sample
from infsup_tf.training.descent.saddle_model import LOG_NAMES
from infsup_tf.training.team import Team


def step_runner(model: keras.Model, team: Team, blocks: Sequence[Sample]) -> Callable[..., Any]:
    """The function takes `count` steps on the blocks' batches, from number `first` on, and sums
    their logs. `blocks` has one block for each replica of this process."""

    def logs_of(batch: Sample) -> Any:
        logs = model.train_step(batch)
        return tf.stack([logs[name] for name in LOG_NAMES])

    def on_replicas(*batches: Sample) -> Any:
        shares = team.per_replica(lambda replica: batches[team.replicas.index(replica)])
        return team.strategy.experimental_local_results(team.strategy.run(logs_of, (shares,)))[0]

    step: Any = on_replicas if team.has_scope else logs_of
    if not (team.has_scope or model.run_eagerly):
        step = tf.function(step, jit_compile=bool(model.jit_compile), autograph=False)

    def run(blocks: Sequence[Sample], first: Any, count: Any) -> Any:
        def body(index: Any, total: Any) -> tuple[Any, Any]:
            batches = tf.nest.map_structure(lambda a: a[index % a.shape[0]], blocks)
            return index + 1, total + step(*batches)

        start = first, tf.zeros(len(LOG_NAMES), model.dtype)
        return tf.while_loop(lambda i, _: i < first + count, body, start, parallel_iterations=1)[1]

    if model.run_eagerly:
        return run
    # Traced here, or TensorFlow takes each new model for a retrace.
    number = tf.TensorSpec((), tf.int32)
    return tf.function(run, autograph=False).get_concrete_function(blocks, number, number)
