"""Solves each seed's problem, and counts what went wrong."""

import time
import warnings

import numpy as np

from benchmarks.traps import steady, unbounded, varying
from benchmarks.traps.trap import between

KINDS = [
    steady.narrow_source,
    steady.strong_drift,
    steady.cut_face,
    steady.near_resonance,
    steady.weak_hold,
    steady.thin_front,
    steady.narrow_boundary_value,
    steady.thin_coating,
    steady.hidden_level,
    steady.pinhole,
    steady.source_by_a_seam,
    varying.pulse_in_time,
    varying.flash,
    varying.faint_mode,
    varying.seed_of_an_epidemic,
    varying.source_of_a_small_field,
    varying.peak_along_a_parameter,
    varying.resonance_in_a_sweep,
    varying.fit_beside_a_narrow_source,
    unbounded.rare_payoff,
    unbounded.wave_from_afar,
    unbounded.density_in_two_wells,
    unbounded.second_well,
    unbounded.thin_drum,
]
TOO_LOW, ROUNDING = 5, 1e-9  # times the estimate; and an error that the references cannot tell
ADMISSION = "may be far larger"


def attempt(seed, **limits):
    rng, kind = np.random.default_rng([12, seed]), KINDS[seed % len(KINDS)]
    trap, tol, start = kind(rng), between(rng, 1e-4, 3e-2), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = trap.solve(tol=tol, seed=seed, verbose=0, **limits)
        seconds, said = time.perf_counter() - start, " ".join(str(w.message) for w in caught)
        error, estimate = trap.judged(result)
    return {
        "seed": seed,
        "kind": kind.__name__,
        "dim": trap.problem.dim,
        "tol": tol,
        "status": (result[0] if isinstance(result, list) else result).status,
        "error": error,
        "estimate": estimate,
        "admits": ADMISSION in said,
        "seconds": seconds,
    }


def has_converged(run):
    return run["status"] == "converged"


def is_converged_and_wrong(run):
    return has_converged(run) and not run["error"] <= run["tol"]


def is_too_low_in_silence(run):
    return not (run["error"] <= max(TOO_LOW * run["estimate"], ROUNDING) or run["admits"])


def table(runs):
    tests = {
        "problems": lambda run: True,
        "converged": has_converged,
        "of those, above `tol`": is_converged_and_wrong,
        "within `tol`, but not converged": lambda run: (
            not has_converged(run) and run["error"] <= run["tol"]
        ),
        "estimate over 5 times too low, in silence": is_too_low_in_silence,
    }
    lines = [f"| kind | {' | '.join(tests)} |", "|---" * (len(tests) + 1) + "|"]
    for name in [*(kind.__name__ for kind in KINDS), "all"]:
        own = [run for run in runs if name in (run["kind"], "all")]
        counts = (sum(map(test, own)) for test in tests.values())
        lines.append(f"| {name.replace('_', ' ')} | {' | '.join(map(str, counts))} |")
    return "\n".join(lines)
