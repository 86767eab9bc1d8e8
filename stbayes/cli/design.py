"""The design-based total that --compare puts beside a model's."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

import stbayes as stb
from stbayes.cli import beside
from stbayes.cli.questions import Questions
from stbayes.cli.strata import choose, left_out_of_design
from stbayes.survey import remainders
from stbayes.survey.detection import covariates_of
from stbayes.survey.frame import Frame
from stbayes.survey.slips.review import announce
from stbayes.tables import checks, names

if TYPE_CHECKING:
    from stbayes.spacetime.setup.specification import Specification


def design_total(
    model: "stb.SpaceTimeModel", cells: pd.DataFrame | None, asked: Questions
) -> tuple[xr.Dataset, str]:
    """Of the rows and counts that the model totals; and how it was made, in words."""
    spec, detection = model.spec, model.arguments["detection"]
    frame = _sampled(spec, cells)
    response, covariates = spec.formula.response, covariates_of(detection)
    with beside.new_warnings("Design-based", model.notes) as own:
        if has_visits := spec.survey.repeats == "visits":
            frame = _mean_of_visits(frame, covariates)
        strata, how = choose(spec, frame, asked.compare_strata)
        announce(left_out_of_design(spec, frame, strata, asked.by or []), model.accept)
        if has_visits:
            how += " Each site has the mean of its visits."
        if spec.area is not None:
            how += " It expands the mean count for a site, whatever the sites' areas."
        table = pd.DataFrame({response: frame.counts}, frame.table.index)
        for name in filter(None, [asked.time, strata, *asked.columns, *covariates]):
            table[name] = checks.column(frame.table, name, "the totals").array
        totals = stb.design_total(
            beside.at_surveys(table, frame, asked),
            response,
            strata=strata,
            time=asked.time,
            level=asked.level,
            interval=asked.interval or "calibrated",
            by=asked.by or None,
            weights=asked.weights,
            detection=detection,
            accept=model.accept,
        )
    totals.attrs |= {} if strata is None else {"strata": strata}
    return beside.with_only(totals, own), how


def _sampled(spec: "Specification", cells: pd.DataFrame | None) -> Frame:
    """The population, of which the surveyed rows must be a part."""
    own = spec.survey.frame
    if cells is None:
        return own
    frame = spec.locate(cells, "frame")
    found, surveyed = (len(np.unique(each.cells.codes[each.surveyed])) for each in (frame, own))
    is_alike = not spec.formula.has_offset
    if spec.area is not None:
        cell, plot = remainders.areas_of(frame, own, spec.area)
        is_alike &= np.allclose(cell[frame.surveyed], plot[frame.surveyed], rtol=0.01)
    if found < surveyed or not is_alike:
        raise stb.InputError(
            "--compare takes the surveyed sites to be a random sample of the frame's cells, but "
            "they are not all cells of it, at the same place and of the same size. Leave it out, "
            "or list the region's sites with --sites in place of the frame."
        )
    return frame


def _mean_of_visits(frame: Frame, covariates: list[str]) -> Frame:
    codes, table = frame.cells.codes, names.as_asked(frame.table, covariates)
    for name in (name for name in covariates if name in table.columns):
        if (table[name][frame.surveyed].groupby(codes[frame.surveyed]).nunique() > 1).any():
            raise stb.InputError(
                f"--compare needs one chance of detection for each site and time, but '{name}' "
                "differs between visits. Leave it out, or keep one visit to each site."
            )
    # A site's first surveyed row stands for it, since only such rows have every covariate.
    order = np.argsort(~frame.surveyed, kind="stable")
    first = order[np.unique(codes[order], return_index=True)[1]]
    means = pd.Series(frame.counts).groupby(codes).mean().to_numpy()
    return replace(frame, table=table.iloc[first], cells=frame.cells.take(first), counts=means)
