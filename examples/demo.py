"""The mean time that a diffusion takes to leave a 10-D cube: -Δu = 1, with u = 0 on the walls."""

from pathlib import Path

import numpy as np
import tensorflow as tf

import infsup_tf as isn

output = Path("output")
output.mkdir(exist_ok=True)
problem = isn.Problem(isn.Box([-1] * 10, [1] * 10), isn.Poisson(1), isn.Dirichlet(0))
centre = np.zeros((1, 10))

print("1. The paper's descent-ascent, as a Keras model")
model = isn.InfSupNet(problem, network="auto", seed=0)
model.compile(steps_per_execution=50)
model.fit(epochs=4, steps_per_epoch=500)
trained = model.solution()
print(trained)

print("\n2. solve")
solution = isn.solve(problem, tol=1e-4, time_limit=120, seed=0)
print(solution)

print("\n3. u(0), checked by random walks")
checked = solution.verify(centre, seed=0)
print(f"InfSupNet  {trained(centre)[0]:.7f}")
print(f"solve      {solution(centre)[0]:.7f}")
print(f"walks      {checked.value[0]:.7f} +- {checked.standard_error[0]:.0e}")

print("\n4. Figures, export and a query")
solution.plot(output / "solve.png")
trained.plot(output / "descent_ascent.png")
solution.export(output / "exit_time")
served = tf.saved_model.load(str(output / "exit_time"))
answer = float(served.signatures["serving_default"](x=tf.constant(centre))["u"][0])
print(f"Wrote {output}/. The export gives u(0) = {answer:.7f}.")

assert abs(answer / checked.value[0] - 1) < 3e-4
assert abs(trained(centre)[0] / checked.value[0] - 1) < 0.1
