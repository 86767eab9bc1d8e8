"""How much of each region the plots cover."""

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.intensity.prediction.regions import Parts
from stbayes.output.contents import Effort, Extent
from stbayes.output.units import Unit
from stbayes.survey.plots import PlotSurvey

_UNKNOWN = (
    "This is the whole survey. The totals are over regions that this result no longer has. To show "
    "their effort, ask it for the totals again."
)


def plots_in(parts: Parts, chosen: np.ndarray | bool = True) -> np.ndarray:
    """How many of the chosen plots reach into each total's region."""
    is_within = (parts.shares @ parts.groups.weights > 0).astype(int)
    return np.broadcast_to(chosen, len(parts.counts)).astype(int) @ is_within


def measure(
    survey: PlotSurvey, unit: Unit, asked: Parts | None, totals: xr.Dataset
) -> tuple[Effort, Extent]:
    """Without the regions that gave the totals, the effort is that of the whole survey."""
    parts = asked or Parts.of(survey, None, None)
    columns = {
        "surveyed": plots_in(parts),
        "occupied": plots_in(parts, survey.counts > 0),
        "counted": parts.observed,
        "covered": np.maximum(parts.areas - parts.unsampled_areas, 0),
        "area": parts.areas,
    }
    sizes = xr.Dataset({name: parts.groups.label(each) for name, each in columns.items()})
    if asked:
        sizes = sizes.sel(
            {name: totals.indexes.get(name, totals[name].values) for name in sizes.dims}
        )
    table = pd.DataFrame([{name: each.values.ravel()[0] for name, each in sizes.items()}])
    if sizes.dims:
        table = sizes.to_dataframe()[list(columns)].query("area > 0")
    remark = "" if asked else _UNKNOWN
    if asked and (np.any(survey.inside < 1) or parts.groups.count > survey.flights.size):
        remark = (
            "A plot that crosses a boundary is listed wherever it reaches, and adds only the share "
            "of its count that lies inside."
        )
    about = "" if unit.km2 else "The coordinates declare no unit. To name it, give crs= (--crs)."
    effort = Effort(table, "plots", unit, remark)
    return effort, Extent(sizes if asked else xr.Dataset(), unit, about)
