"""Under a link, an offset is the log of an effort. These catch one whose log was forgotten."""

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from stbayes.errors import InputError, quoted
from stbayes.formulas.formula import Formula
from stbayes.tables.checks import name_rows

# No effort is e⁴⁰ in any unit, and few surveys' efforts differ by a factor of e⁵.
_LARGEST, _WIDE = 40.0, 5.0


def check_size(formula: Formula, table: pd.DataFrame, offset: np.ndarray) -> None:
    if (bad := abs(offset) > _LARGEST).any():
        raise InputError(
            f"The offset is up to {abs(offset).max():.4g} on {name_rows(table, bad)}, and the mean "
            f"is multiplied by exp() of it. {_cure(formula)}"
        )


def check_logged(formula: Formula, values: np.ndarray, offset: np.ndarray) -> None:
    """Refuse an offset that the values are more nearly in proportion to than to its exp()."""
    if offset.min() <= 0 or np.ptp(offset) < _WIDE or "log" in " ".join(formula.offsets).lower():
        return
    if values @ log_softmax(np.log(offset)) > values @ log_softmax(offset):
        raise InputError(
            f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, and the mean is "
            f"multiplied by exp() of it, which the response does not follow. {_cure(formula)}"
        )


def _cure(formula: Formula) -> str:
    name = formula.offset_columns[0]
    return (
        f"Check {quoted(formula.offsets)}: an effort or an area goes in as its log, as in "
        f"offset(log({name}))."
    )
