"""An intensity model's tables, handed to the checks of `survey.slips`."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import shapely

from stbayes.errors import InputError
from stbayes.intensity.setup.specification import Specification
from stbayes.survey.slips import extrapolation, places, review
from stbayes.survey.slips.slip import Records, Slip, as_floats
from stbayes.tables.checks import Column
from stbayes.tables.names import as_asked


def of_survey(spec: Specification, sizes: Sequence[Column]) -> Iterator[Slip]:
    survey, formula = spec.survey, spec.formula
    table, time = spec.table, spec.flights.column
    measured = [n for n in formula.covariates if n not in (*formula.declared_factors, time)]
    others = [*survey.columns, *sizes, *formula.columns]
    own = [name for name in measured if name in survey.table.columns]
    response = (formula.response, survey.counts, formula.response_columns)
    yield from review.of_survey(Records(table, *response, own, others, time, survey.areas, False))
    for flight, covariates in enumerate(spec.covariates):
        names = [name for name in measured if name not in covariates.disputed]
        if names and covariates not in spec.covariates[:flight]:
            is_shared = spec.covariates[0] is spec.covariates[-1]
            region = covariates.within(survey.region if is_shared else survey.regions[flight])
            has_rows = isinstance(covariates.source, pd.DataFrame)
            found = list(extrapolation.over_region(table[names], region, has_rows))
            # The worst are refused, once a total needs them.
            with contextlib.suppress(InputError):
                if found:
                    spec.design_at(region, flight)
                yield from found


def of_newdata(spec: Specification, table: pd.DataFrame, points: np.ndarray) -> Iterator[Slip]:
    survey = spec.survey
    if len(points) >= 5 and shapely.intersects_xy(survey.region, *points.T).mean() < 0.5:
        yield from places.misplaced(points, survey.centres, False)
    table = as_asked(table, spec.formula.covariates)
    for name in sorted(
        {*spec.formula.covariates} & {*table.columns} - spec.formula.declared_factors
    ):
        seen = as_floats(spec.table[name])
        values = as_floats(table[name])
        if seen is not None and values is not None:
            for found in extrapolation.excess(name, seen, values, np.arange(len(table))):
                yield from extrapolation.in_predictions(found, table)
