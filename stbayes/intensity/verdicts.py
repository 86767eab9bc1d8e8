"""The verdicts on an intensity result, for its report."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stbayes.intensity.checks.residuals import MODEL, Residuals
from stbayes.intensity.setup.specification import Specification
from stbayes.output.contents import FAILED, PASSED, Verdict
from stbayes.output.report import verdicts
from stbayes.tables.checks import name_rows

# The counts may vary this many times as much as the totals allow for.
_MOST_IGNORED = 1.5


def of_result(spec: Specification, found: Residuals, totals: xr.Dataset) -> Iterator[Verdict]:
    trim = totals.attrs.get("trim", 0.75)
    # Where next to nothing is expected, one animal gives a huge residual and does no harm.
    kept = np.where(found.kept(trim) > 0, found.pearson, np.nan)
    is_own = totals.attrs.get("overdispersion") == MODEL
    factor = (
        np.sum((found.counts - found.fitted) ** 2) / found.variance.sum()
        if is_own
        else found.factors(trim)["trimmed"]
    )
    yield verdicts.residuals(kept, lambda where: name_rows(spec.survey.table, where))
    yield _overdispersion(spec, factor, totals.attrs.get("omega", 1.0))
    few = ["Too few plots hold the count to show how it is spread."] if spec.caveat else []
    if "surveyed" in totals:
        yield verdicts.sample_size(totals, spec.occupied, "plots", few)
        yield from verdicts.unsurveyed(totals)


def _overdispersion(spec: Specification, found: float, allowed: float) -> Verdict:
    family = f"the {spec.family.name.replace('_', ' ').replace('poisson', 'Poisson')} family allows"
    words = f"The counts vary {found:.1f} times as much as {family}"
    if not found <= _MOST_IGNORED * allowed:
        cure = "so the intervals are too narrow. Leave the overdispersion to the model"
        return Verdict(
            "Overdispersion", FAILED, f"{words}, but the errors allow for {allowed:.1f}, {cure}."
        )
    if found < 1.05:
        return Verdict("Overdispersion", PASSED, f"The counts vary no more than {family}.")
    return Verdict("Overdispersion", PASSED, f"{words}, and the errors allow for {allowed:.1f}.")
