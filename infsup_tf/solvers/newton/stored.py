"""The stored form of a candidate. Every key here is part of the file format."""

from infsup_tf.analysis.enrichment import DEGREES
from infsup_tf.io.codecs import (
    COUNT,
    NUMBER,
    POSITIVE,
    Codec,
    checked,
    many,
    optional,
    record,
    whole,
)
from infsup_tf.io.formats import read_field, write_field
from infsup_tf.solvers.newton.architectures import ARCHITECTURES, PRODUCTS, RIDGES
from infsup_tf.solvers.newton.candidate import MOST_POINTS_PER_PARAMETER, Candidate

_RENAMED = Codec(read=lambda name: RIDGES if name in ("index", "subspace") else name)
_KIND = checked({*ARCHITECTURES, PRODUCTS, RIDGES, "own", "fourier"}.__contains__, _RENAMED)
_FIELD, _LEVEL = Codec(write_field, read_field), whole(len(DEGREES) - 1)
_NETWORK = checked(lambda field: field.terms, _FIELD)
STORED_CANDIDATE = record(
    Candidate,
    "grows",
    "boundary_share waiting grown_at",
    architecture=_KIND,
    waiting=many(_KIND),
    field=_NETWORK,
    best=_NETWORK,
    v=optional(_FIELD),
    damping=POSITIVE,
    points_per_parameter=checked(lambda ratio: 0 < ratio <= MOST_POINTS_PER_PARAMETER),
    boundary_share=optional(checked(lambda share: 0 <= share <= 1)),
    level=_LEVEL,
    best_level=_LEVEL,
    record=many(checked(lambda pair: len(pair) == 2, many(NUMBER))),
    **dict.fromkeys(["overfit", "grown_at", "mark"], NUMBER),
    **dict.fromkeys(["met_nan", "wants_growth", "epochs_since_growth", "idle_epochs"], COUNT),
)
