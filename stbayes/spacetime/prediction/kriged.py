"""The totals of a Gaussian fit, from their kriging moments."""

from collections.abc import Mapping

import xarray as xr

from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.prediction.calibration import calibrated
from stbayes.spacetime.prediction.kriging import add_up, krige
from stbayes.spacetime.prediction.requests import Request
from stbayes.spacetime.setup.labels import Label
from stbayes.totals.results import from_moments


def kriged_totals(
    optima: Mapping[Label, Optimum], request: Request, level: float, interval: str | None
) -> xr.Dataset:
    parts, groups = krige(optima, request), request.groups
    mean, spread = add_up(parts, request)
    labelled = groups.label_pairs(spread) if request.joint else groups.label(spread)
    totals = from_moments(groups.label(request.observed), groups.label(mean), labelled, level)
    if interval in (None, "calibrated"):
        return calibrated(totals, optima, request, parts)
    return totals.assign_attrs(interval="normal")
