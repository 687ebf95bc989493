"""Adam for a fifth of the time, and then L-BFGS."""

import deepxde as dde
import torch


def train(model, weights, trace, between=40):
    def predict(points):
        with torch.no_grad():
            return model.net(torch.as_tensor(points)).numpy()

    class Until(dde.callbacks.Callback):
        def __init__(self, seconds):
            super().__init__()
            self.seconds = seconds

        def on_epoch_end(self):
            trace.record(predict)
            self.model.stop_training = trace.seconds > self.seconds

    model.compile("adam", lr=3e-3, loss_weights=weights, verbose=0)
    model.train(
        iterations=10**7,
        display_every=10**7,
        callbacks=[Until(trace.job["seconds"] / 5)],
        verbose=0,
    )
    dde.optimizers.set_LBFGS_options(maxiter=10**7, ftol=0, gtol=0)
    dde.optimizers.LBFGS_options.update(iter_per_step=between, fun_per_step=2 * between)
    model.compile("L-BFGS", loss_weights=weights, verbose=0)
    model.train(callbacks=[Until(trace.job["seconds"])], verbose=0)
    trace.record(predict, force=True)
    trace.write()
