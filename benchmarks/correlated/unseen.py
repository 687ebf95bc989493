"""Twenty problems in 4 to 30 dimensions, of kinds that the solvers were not developed on.

Each has the target 1e-3, relative to u's variation about its mean. With time, the error is measured
at the end that is opposite to the data.

Each reference was checked by putting its difference quotients into the stated equation. Where it
rests on a grid or a quadrature rule that is not exact to rounding, a finer one changes it by less
than 2e-5 of the variation. The exception is "asian-basket", whose sampling error and whose error
from discrete dates are each about 1e-4.
"""

from benchmarks.correlated import unseen_dynamics as dynamics
from benchmarks.correlated import unseen_finance as finance
from benchmarks.correlated import unseen_sciences as sciences

UNSEEN = [
    finance.coupon_bond(),
    finance.worst_of_put(),
    finance.asian_basket(),
    finance.credit_tranche(),
    finance.uncertain_correlation(),
    finance.switching_regimes(),
    dynamics.rendezvous(),
    dynamics.swing_equations(),
    dynamics.coupled_pendulums(),
    dynamics.reachable_set(),
    dynamics.shaken_building(),
    dynamics.noised_mixture(),
    sciences.genetic_drift(),
    sciences.patchy_emitter(),
    sciences.excited_vibration(),
    sciences.invasion(),
    sciences.noisy_rotors(),
    sciences.klein_gordon(),
    sciences.self_heating(),
    sciences.nonlinear_conduction(),
]
