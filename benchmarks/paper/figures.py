"""The paper's figures, and those of its theory. Maps show the run with our defaults."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks import finite_elements as fem
from benchmarks.paper import sampling

LABELS = {"bare": "bare Algorithm 1", "defaults": "our defaults"}
ERROR = "relative L² error"


def _panels(rows, columns):
    figure = Figure(figsize=(4.3 * columns, 3.5 * rows + 0.3))
    figure.set_layout_engine("constrained", w_pad=0.15)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _curves(frame, pair, name, label, title=None):
    for column, run in pair.items():
        steps, values = np.array([(row["step"], row[name]) for row in run.history]).T
        frame.plot(steps, values, ".-", label=LABELS[column])
    frame.set(xlabel="iteration", ylabel=label, title=title)
    frame.set_yscale("symlog", linthresh=1e-5) if name == "loss" else frame.set_yscale("log")
    frame.locator_params(axis="x", nbins=5)
    if name == "error" and (printed := pair["bare"].experiment.printed):
        frame.axhline(printed, color="black", linestyle=":", label="the paper's final figure")
    for legend in list(frame.figure.legends):
        legend.remove()
    frame.figure.legend(handles=frame.lines, loc="outside lower center", ncols=3)


def _grid(domain, axes, cells=120):
    """Cell centres on a slice through the middle, the cells' edges, and which are inside."""
    edges = [np.linspace(domain.bounds[0][a], domain.bounds[1][a], cells + 1) for a in axes]
    centres = np.meshgrid(*[(edge[1:] + edge[:-1]) / 2 for edge in edges])
    x = np.tile(domain.middle, (cells**2, 1))
    x[:, axes] = np.stack(centres, axis=-1).reshape(-1, 2)
    inside = domain.contains(x)
    return x[inside], edges, inside.reshape(cells, cells)


def _map(frame, grid, values, label, names, signed=False):
    _, edges, inside = grid
    image = np.ma.masked_all(inside.shape)
    image[inside] = values
    reach = abs(values).max()
    style = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach} if signed else {}
    frame.figure.colorbar(frame.pcolormesh(*edges, image, **style), ax=frame, label=label)
    frame.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    frame.locator_params(nbins=5)


def poisson(pair):
    case, solution = pair["defaults"].experiment.case, pair["defaults"].model().solution()
    grid, names = _grid(solution.domain, [1, 3]), ("$x_2$", "$x_4$")
    truth, u = case.truth(grid[0]), solution(grid[0])
    figure, frames = _panels(2, 3)
    _map(frames[0], grid, truth, "true solution u*", names)
    _map(frames[1], grid, u, "computed solution u", names)
    _map(frames[2], grid, solution.multiplier(grid[0]), "multiplier v", names, signed=True)
    _map(frames[3], grid, u - truth, "u − u*", names, signed=True)
    _curves(frames[4], pair, "loss", "Lagrangian, mean of 500 iterations")
    _curves(frames[5], pair, "error", ERROR)
    figure.suptitle("Poisson, d = 5, on the slice $x_1 = x_3 = x_5 = 0$")
    return figure


def against_finite_elements(pair):
    case, solution = pair["defaults"].experiment.case, pair["defaults"].model().solution()
    grid, names = _grid(solution.domain, [0, 1]), ("x", "y")
    basis, coefficients = fem.solve(case.truth, cells=1000, grading=8)
    parts = np.array_split(grid[0], 50)  # scikit-fem's search for cells is quadratic
    reference = np.concatenate([basis.probes(part.T) @ coefficients for part in parts])
    figure, frames = _panels(1, 3)
    _map(frames[0], grid, solution(grid[0]), "computed solution u", names)
    _map(frames[1], grid, solution(grid[0]) - reference, "u − finite elements", names, signed=True)
    _curves(frames[2], pair, "error", ERROR)
    return figure


def five_dimensions(semilinear, nonlinear):
    figure, frames = _panels(1, 2)
    _curves(frames[0], semilinear, "error", ERROR, "semilinear, d = 5")
    _curves(frames[1], nonlinear, "error", ERROR, "nonlinear, d = 5")
    return figure


def saddle_point(**pairs):
    figure, frames = _panels(2, len(pairs))
    figure.set_figwidth(3.2 * len(pairs))
    for index, (name, pair) in enumerate(pairs.items()):
        _curves(frames[index], pair, "duality_gap", "duality gap", name)
        _curves(frames[len(pairs) + index], pair, "v_norm", "‖v‖")
    return figure


def sampling_error(pair):
    model = pair["bare"].model()
    figure, (frame,) = _panels(1, 1)
    for name, label in (("random", "Monte Carlo"), ("sobol", "Sobol")):
        errors = sampling.sampling_errors(model.problem, *model.fields(), name)
        label = f"{label}, slope {sampling.slope(errors):.2f}"
        frame.loglog(sampling.COUNTS, errors, "o-", label=label)
        print(f"sampling error: {label}")
    frame.set(xlabel="points N, inside and on the boundary", ylabel="error of the sampled L")
    frame.legend()
    return figure


def draw_finished(runs, folder):
    """`runs` maps each problem to its two columns."""
    plans = {
        "poisson": (poisson, ["poisson"]),
        "l-shape": (against_finite_elements, ["l_shape"]),
        "mixed": (against_finite_elements, ["mixed"]),
        "five-dimensions": (five_dimensions, ["semilinear", "nonlinear"]),
        "saddle-point": (lambda *_: saddle_point(**runs), list(runs)),
        "sampling": (sampling_error, ["semilinear"]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, (draw, needed) in plans.items():
        if all(run.is_done for problem in needed for run in runs[problem].values()):
            figure = draw(*(runs[problem] for problem in needed))
            figure.savefig(folder / f"paper-{name}.png", dpi=80)
