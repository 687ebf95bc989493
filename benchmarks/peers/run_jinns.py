"""One run of jinns's natural-gradient optimizer with its line search, in float64.

jinns.solve has no time limit and its samplers have no boundary beyond 2-D, so this file
supplies the points and calls the step that jinns.solve calls.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import jinns
import numpy as np
import optax
from jinns.data._Batchs import PDEStatioBatch
from jinns.loss._BoundaryConditionAbstract import BoundaryConditionAbstract
from jinns.solver._utils import _loss_evaluate_and_gradient_step
from statements import STATEMENTS
from stopwatch import Trace

jax.config.update("jax_enable_x64", True)
trace = Trace()
case, setting = STATEMENTS[trace.job["case"]], trace.job["setting"]
rng = np.random.default_rng(trace.job["seed"])

layers = []
for inputs, outputs in zip([case.dim, *setting["layers"]], [*setting["layers"], 1], strict=True):
    layers += [(eqx.nn.Linear, inputs, outputs), (getattr(jnp, setting["activation"]),)]
network, weights = jinns.nn.PINN_MLP.create(
    key=jax.random.PRNGKey(trace.job["seed"]),
    eqx_list=tuple(layers[:-1]),
    eq_type="PDEStatio",
    input_transform=lambda x, _: 2 * (x - case.lower) / (case.upper - case.lower) - 1,
    output_transform=lambda x, u, _: (
        case.with_values(jnp, list(x), u) if setting.get("keeps_values") else u
    ),
)
params = jinns.parameters.Params(nn_params=weights, eq_params={})


class Equation(jinns.loss.PDEStatio):
    def equation(self, x, u, params):
        def value(y):
            return u(y, params)[0]

        laplacian = jnp.trace(jax.hessian(value)(x))
        return case.residual(jnp, list(x), value(x), list(jax.grad(value)(x)), laplacian)[None]


class Boundary(BoundaryConditionAbstract):
    def equation_u(self, inputs, u, params):
        x = inputs[:, 0]
        mismatch = u(x, params) - case.dirichlet(jnp, list(x))
        if not case.insulated_sides:
            return (mismatch,)
        normal = (x == case.upper) * 1.0 - (x == case.lower)
        return (
            jnp.where(normal[0] != 0, mismatch, jax.grad(lambda y: u(y, params)[0])(x) @ normal),
        )

    def equation_f(self, inputs, params, gridify=False):
        return (jnp.zeros(1),)


def draw_batch():
    count = setting["points"]
    inside = rng.uniform(case.lower, case.upper, (count, case.dim))
    border = rng.uniform(case.lower, case.upper, (count // 2, case.dim))
    rows = np.arange(len(border))
    border[rows, rows % case.dim] = rng.choice([case.lower, case.upper], len(border))
    return PDEStatioBatch(
        domain_batch=jnp.asarray(inside), border_batch=jnp.asarray(border[:, :, None])
    )


loss = jinns.loss.LossPDEStatio(
    u=network,
    dynamic_loss=Equation(),
    boundary_condition=Boundary(),
    loss_weights=jinns.loss.LossWeightsPDEStatio(
        dyn_loss=1.0, boundary_loss=float(setting["boundary_weight"])
    ),
    params=params,
)
optimizer = jinns.optimizers.vanilla_ngd(
    gram_reg=setting["ridge"],
    linesearch=optax.scale_by_backtracking_linesearch(max_backtracking_steps=15),
)


@jax.jit
def step(params, state, batch):
    outputs = _loss_evaluate_and_gradient_step(
        batch=batch,
        loss=loss,
        params=params,
        last_non_nan_params=params,
        state=state,
        optimizer=optimizer,
    )
    return outputs[2], outputs[3]


evaluate = jax.jit(jax.vmap(network, (0, None)))
# Strong types from the start, or the second step compiles again.
state = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), optimizer.init(params))
while not trace.expired:
    params, state = jax.block_until_ready(step(params, state, draw_batch()))
    trace.record(
        lambda points, params=params: np.asarray(evaluate(points, params)), force=trace.expired
    )
trace.write()
