"""Penalised smooths, s(...), as in Wood (2017), section 5.4.

The straight part of each is among the formula's coefficients. The rest is this term: independent
weights, whose variance is the inverse of the smoothing parameter.
"""

from functools import partial

import numpy as np
import pandas as pd

from stbayes.formulas.formula import Design
from stbayes.terms.dense import Penalised


def smooths_of(design: Design, surveyed: pd.DataFrame) -> list[Penalised]:
    terms = []
    for curve in design.curves:
        features = partial(design.penalised, curve)
        matrix, straight = features(surveyed), tuple(n for n in curve.names if n in design.terms)
        # It is 1 without by=, and is rounded so that like models share compiled code.
        level = float(f"{np.mean(np.sum(matrix[matrix.any(axis=1)] ** 2, axis=1)):.1g}")
        terms.append(Penalised(curve.label, matrix.shape[1], features, level, straight))
    return terms
