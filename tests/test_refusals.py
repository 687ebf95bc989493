"""The table of the features that do not combine."""

from pathlib import Path

import pytest

import infsup_tf as isn
from infsup_tf.problem import refusals

LINE, ZERO = isn.Box([0], [1]), isn.Dirichlet(0)


def test_the_docs_show_the_table():
    page = (Path(__file__).parent.parent / "docs" / "problems.md").read_text()
    section = page.split("## What combines")[1].split("\n## ")[0]
    shown = [line for line in section.splitlines() if line.startswith("| ")][1:]
    assert shown == [
        f"| {row.feature} | {'; '.join(row.others)} | {row.reason} |" for row in refusals.REFUSALS
    ]


def test_a_use_is_refused_only_with_the_features_in_its_row():
    steady = isn.Problem(LINE, isn.Poisson(1), ZERO)
    refusals.require_compatible(steady, refusals.MULTIPLIER, refusals.PROBES)
    evolving = isn.Problem(LINE, isn.Poisson(1), ZERO, time=(0, 1), initial=0)
    refusals.require_compatible(evolving, refusals.FLUX)
    with pytest.raises(isn.ProblemError, match="`multiplier=True` is not supported with `time`"):
        isn.solve(evolving, multiplier=True, verbose=0)
    with pytest.raises(isn.ProblemError, match="`probes` is not supported with `time`"):
        isn.solve(evolving, method="rmsprop", probes=2, verbose=0)
