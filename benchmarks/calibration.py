"""The error estimate against the true error, from the "targets" and "short" accuracy suites."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy import read_runs

FLOOR = 1e-11  # below this the references are no better than the solutions

figure = Figure(figsize=(6, 5.5), layout="constrained")
frame, ratios, wrong = figure.subplots(), [], 0
for suite, label in (("targets", "60 s limit"), ("short", "1 s limit")):
    runs = read_runs(suite)
    wrong += sum(r["status"] == "converged" and r["error"] > r["tol"] for r in runs)
    pairs = np.array([(r["error"] * r["spread"], r["estimate"] * r["spread"]) for r in runs])
    error, estimate = pairs[pairs[:, 0] > FLOOR].T
    ratios += list(np.maximum(estimate / error, error / estimate))
    frame.loglog(error, estimate, "o", markersize=4, alpha=0.7, label=label)
    shares = [r["estimate_seconds"] / r["seconds"] for r in runs]
    print(f"{label}: estimating took {np.median(shares):.0%}, at most {max(shares):.0%}")
line = np.array([FLOOR, 2])
frame.fill_between(line, line / 3, line * 3, color="0.88", zorder=0, label="within 3 times")
frame.set(xlabel="true relative L² error", ylabel="error_estimate")
frame.legend()
figure.savefig(Path(__file__).parent.parent / "docs/images/calibration.png", dpi=90)
within = np.mean(np.array(ratios) < 3)
print(f"{len(ratios)} runs, {within:.1%} within 3 times, worst {max(ratios):.1f}")
print(f'"converged" with an error above tol: {wrong}')
