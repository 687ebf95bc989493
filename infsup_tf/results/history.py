"""How a solution came about."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from infsup_tf.io.codecs import FLAG, NUMBER, TEXT, checked, many, named, optional, record


@dataclass
class Record:
    """What a solution keeps of its solve."""

    method: str
    status: str
    history: dict[str, list[float]]
    error_estimate: float | None = None
    tol: float | None = None
    balanced: bool = True  # whether the rows were normalised in training
    overfit: float = 1.0  # the residual on fresh points over that on the training points
    notes: list[str] = field(default_factory=list)
    field_errors: list[float] = field(default_factory=list)  # of a system
    unknowns: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    eigenvalue: float | None = None
    eigenvalue_error: float | None = None
    eigenvalue_weights: list[float] = field(default_factory=list)  # of u's polynomials
    is_weighted: bool = False  # whether `eigen` was given a weight
    centres: list[list[float]] = field(default_factory=list)  # of the paths, if in Space


STORED_RECORD = record(
    Record,
    "method tol balanced",
    added="field_errors unknowns standard_errors eigenvalue eigenvalue_error eigenvalue_weights "
    "is_weighted centres",
    status=TEXT,
    history=checked(lambda logs: len(set(map(len, logs.values()))) < 2, named(many(NUMBER))),
    error_estimate=NUMBER,
    overfit=NUMBER,
    notes=many(TEXT),
    field_errors=many(NUMBER),
    unknowns=named(NUMBER),
    standard_errors=named(NUMBER),
    eigenvalue=optional(NUMBER),
    eigenvalue_error=optional(NUMBER),
    eigenvalue_weights=many(NUMBER),
    is_weighted=FLAG,
    centres=many(many(NUMBER)),
)


def as_history(rows: Sequence[dict[str, float]]) -> dict[str, list[float]]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [float(row.get(name, np.nan)) for row in rows] for name in names}
