"""Hard populations for defaults.py. Each file has `CASES`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

PLACE = {"x": "x", "y": "y"}


class Answer(NamedTuple):
    """The plain call's result, the truth, and any design-based result of the same shape."""

    found: Any
    truth: Any
    design: Any = None


class Case(NamedTuple):
    """`run` simulates one survey, and answers some questions from it."""

    name: str
    run: Callable[[np.random.Generator], Mapping[str, Answer]]
    surveys: int = 300


def lattice(columns: int, rows: int) -> pd.DataFrame:
    return pd.DataFrame(np.mgrid[:columns, :rows].reshape(2, -1).T, columns=["x", "y"])
