"""Start this on every worker, with TF_CONFIG set. After a failure, start it again on them all."""

import keras
import tensorflow as tf

import infsup_tf as isn

strategy = tf.distribute.MultiWorkerMirroredStrategy()
problem = isn.catalog.nonlinear(2)

with strategy.scope():
    solution = isn.solve(problem, tol=1e-4, seed=0, checkpoint="output/run.checkpoint")
    model = isn.InfSupNet(problem, depth=1, derivatives="forward", seed=0)
    model.compile(steps_per_execution=50)
solution.export("output/u")  # only the chief writes

model.fit(
    epochs=2, steps_per_epoch=100, callbacks=[keras.callbacks.BackupAndRestore("output/backup")]
)

assert abs(solution([0.5, 0.5])[0] - (4.5 ** (1 / 3) - 1)) < 1e-3
