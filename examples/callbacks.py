"""The Keras model with a log, a checkpoint, and rates and stopping steered by the duality gap."""

import keras

import infsup_tf as isn

model = isn.InfSupNet(isn.catalog.semilinear(2), seed=0)
model.compile(steps_per_execution=50)
history = model.fit(
    epochs=4,
    steps_per_epoch=300,
    callbacks=[
        isn.DualityGap(),
        keras.callbacks.CSVLogger("log.csv"),
        keras.callbacks.ModelCheckpoint("latest.weights.h5", save_weights_only=True),
        keras.callbacks.ReduceLROnPlateau("duality_gap", mode="min", patience=1, factor=0.5),
        keras.callbacks.EarlyStopping("duality_gap", mode="min", patience=3),
    ],
)
print(model.solution())
assert history.history["error"][-1] < 2e-2
