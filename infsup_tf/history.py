"""How a solution came about."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from infsup_tf.io.codecs import NUMBER, TEXT, checked, many, named, record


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


STORED_RECORD = record(
    Record,
    "method tol balanced",
    status=TEXT,
    history=checked(lambda logs: len(set(map(len, logs.values()))) < 2, named(many(NUMBER))),
    error_estimate=NUMBER,
    overfit=NUMBER,
    notes=many(TEXT),
)


def as_history(rows: Sequence[dict[str, float]]) -> dict[str, list[float]]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [float(row.get(name, np.nan)) for row in rows] for name in names}
