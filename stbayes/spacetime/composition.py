"""The ratio of two totals from the same flights, such as bulls to cows.

At the true ratio R, the total of a − R b is zero. So one model, of that departure, gives the
kriging weights of both classes, and an error that includes their covariance.
"""

import inspect
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

from stbayes.errors import (
    Accept,
    InputError,
    add_warnings,
    listening,
    quoted,
    suggestion,
    unheard,
    warn,
    warn_of_idle,
)
from stbayes.runtime import float64, own_settings
from stbayes.spacetime.checks import health, slips
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.model import SpaceTimeModel
from stbayes.spacetime.prediction.kriged import kriged_totals
from stbayes.spacetime.prediction.requests import blank, frame_to_total, plan
from stbayes.spacetime.prediction.routes import kriging_for
from stbayes.spacetime.setup.specification import Specification
from stbayes.survey import flags
from stbayes.survey.detection import Detection, Sightings, sightings_of
from stbayes.survey.slips.review import announce
from stbayes.survey.slips.slip import Slip
from stbayes.tables import checks, names
from stbayes.tables.checks import Columns, RowValues, Table
from stbayes.tables.netcdf import savable
from stbayes.totals.groups import Groups
from stbayes.totals.ratios import Flights, Ratios
from stbayes.totals.results import ERROR, SOURCES, critical_value

# Each ratio takes a coefficient of its own.
_MOST_RATIOS = 500
_DEPARTURE, _LEVEL = "departure_from_ratio", "level_of_ratio"


class _Model(SpaceTimeModel):
    """Whether strata are left out of a ratio depends on by=, so it is judged apart."""

    def _slips(self) -> list[Slip]:
        return list(slips.of_survey(self.spec))


@own_settings
def composition(
    data: Table,
    numerator: str,
    denominator: str,
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | None = None,
    formula: str = "~ 1",
    strata: str | None = None,
    by: Columns = None,
    weights: RowValues | None = None,
    level: float = 0.90,
    surveyed: str | None = None,
    detection: Detection | None = None,
    accept: Accept = None,
    **settings: Any,
) -> xr.Dataset:
    """The ratio of two classes' totals, such as bulls to cows, counted on the same flights.

    Each ratio rests on its own flights and is not pulled toward the others. One that has no
    flights, or no animal of the denominator's class, is NaN, with a warning.

    Args:
        data: One row for each site and time, with both counts missing where it was not surveyed.
        numerator, denominator: The columns of the two counts.
        x, y, time, strata, surveyed, accept: As in `SpaceTimeModel`. Strata that were flown at
            different rates must be in `strata` or in `formula`.
        formula: The covariates, as a formula's right side, such as "~ stratum + elevation".
        by, weights, level: As in `total`. Rows of zero weight are not used.
        detection: A `Detection`, which is taken to hold for both classes.
        settings: Other arguments of `SpaceTimeModel`, such as `area`, `crs` or `covariance`.

    Returns:
        The variables of a total. `observed` is the ratio among the animals that were counted.
    """
    critical_value(level)
    _check_settings(settings)
    classes = [numerator, denominator]
    table = names.as_asked(checks.as_table(data, "data", keep_geometry=True), [*classes, surveyed])
    with listening() as heard:
        counts = _counts(flags.applied(table, surveyed, classes), classes)
        both = f"I({' + '.join(n if n.isidentifier() else f'`{n}`' for n in classes)})"
        # The departures' spreads are measured from their residuals, total by total.
        settings["variance"] = settings.get("variance") or "~ 1"
        settings |= {"x": x, "y": y, "time": time, "strata": strata, "surveyed": surveyed}
        model = _Model(f"{both} ~ {_terms(formula)}", table, **settings, accept=accept)
        groups = _groups(model.spec, by, weights)
        frame = _Frame(model.spec, groups)
        announce(frame.slips(counts), model.accept)
        flights = frame.flights(counts, sightings_of(detection, frame.table, counts.sum(0), both))
        unknown = _unknown(frame, flights, classes)
        if (is_borrowed := frame.borrowing(~unknown)).any():
            warn(
                f"For {groups.name(is_borrowed)}, a stratum or another level of the formula has no "
                "flight. Its share is taken from the other ratios' flights, and the error does not "
                "allow for that. Put that column in by=, for the ratios of what was flown."
            )
        ratios = _ratios(model, frame, flights, flights.varies & ~unknown)
        _warn_of_assumptions(groups, flights, ~unknown & (ratios.at_zero > 0), classes)
        result = ratios.labelled(groups, flights.observed, level)
        result = blank(result.drop_vars(SOURCES if detection is None else []), groups, unknown)
    result["surveyed"] = groups.tally(model.spec.survey.frame.surveyed)
    response = f"{numerator} to {denominator}"
    result.attrs.update(interval="calibrated", response=response, method="reml", quantity="ratio")
    add_warnings(result.attrs, [note for note in heard if note not in model.notices])
    return savable(result)


def _check_settings(settings: dict[str, Any]) -> None:
    known = inspect.signature(SpaceTimeModel).parameters
    for name in settings.keys() - known.keys():
        options = [*known, *inspect.signature(composition).parameters]
        raise InputError(f"composition has no argument '{name}'.{suggestion(name, options)}")
    if settings.get("family", "gaussian") != "gaussian":
        raise InputError(
            "A composition models one count less a multiple of the other, which can be negative "
            "and so has no family but the Gaussian. Leave out family=."
        )
    if settings.get("priors"):
        warn_of_idle({"priors": "on a composition, which is fitted by REML"})


def _terms(formula: str) -> str:
    left, _, right = formula.rpartition("~") if isinstance(formula, str) else ("", "", "")
    if left.strip() or not right.strip():
        raise InputError(f"formula must be a right side, such as '~ stratum', not {formula!r}.")
    return right


def _counts(table: pd.DataFrame, classes: list[str]) -> np.ndarray:
    """(2, n), with NaN on the rows that were not surveyed."""
    roles = ("the numerator", "the denominator")
    pairs = zip(classes, roles, strict=True)
    counts = np.array([checks.numbers(table, *pair, may_be_missing=True) for pair in pairs])
    if not all(isinstance(name, str) for name in classes) or classes[0] == classes[1]:
        raise InputError(f"Name two different columns, as text, not {quoted(classes)}.")
    for (name, other), own, rest in zip(
        (classes, classes[::-1]), counts, counts[::-1], strict=True
    ):
        # Leaving such rows out would bias the ratio, if the blank stands for zero.
        if (is_blank := np.isnan(own) & ~np.isnan(rest)).any():
            raise InputError(
                f"Column '{name}' is blank on {checks.name_rows(table, is_blank)}, where "
                f"'{other}' is not. Write 0 if none were seen. If the animals were not "
                "classified there, leave both blank."
            )
        if (own < 0).any():
            raise InputError(
                f"Column '{name}' is negative on {checks.name_rows(table, own < 0)}. Correct "
                "those counts, or leave both classes blank if that means not surveyed."
            )
    if not (counts[1] > 0).any():
        raise InputError(
            f"Column '{classes[1]}' is zero or blank on every row, so there is no ratio to it. "
            "Check that it is the right column."
        )
    return counts


def _groups(spec: Specification, by: Columns, weights: RowValues | None) -> Groups:
    if spec.formula.has_offset:
        raise InputError("A ratio has no use for an offset. Take it out, or give area=.")
    frame = frame_to_total(spec, None, False)
    groups = Groups.of(frame.table, spec.grouping(by), weights).times(spec.survey.shares(frame))
    if (is_negative := (groups.weights < 0).sum(axis=1) > 0).any():
        raise InputError(
            f"weights is negative on {checks.name_rows(frame.table, is_negative)}. For a contrast "
            "between ratios, use stb.difference on the result."
        )
    if groups.count > _MOST_RATIOS:
        raise InputError(
            f"Grouping by {quoted(groups.coords)} asks for {groups.count:,} ratios, and the most "
            f"is {_MOST_RATIOS}. Each needs flights of its own, so use larger groups."
        )
    return groups


class _Frame:
    """Each row's ratio, weight and stratum. `rows` are the flown ones that have any weight."""

    def __init__(self, spec: Specification, groups: Groups) -> None:
        self.spec, self.groups, self.table = spec, groups, spec.survey.frame.table
        self.weight, self.group = groups.weights.sum(axis=1), groups.weights.argmax(axis=1)
        self.flown = spec.survey.frame.surveyed
        self.rows = np.flatnonzero(self.flown & (self.weight > 0))
        self.strata = dict(spec.split(self.table, np.flatnonzero(self.weight > 0)))
        # The ratios that take in a stratum in which they have no flight.
        self.lacking = np.zeros(groups.count, dtype=bool)
        for rows in self.strata.values():
            self.lacking[np.setdiff1d(self.group[rows], self.group[rows[self.flown[rows]]])] = True

    def slips(self, counts: np.ndarray) -> list[Slip]:
        spec, own, by = self.spec, self.spec.survey.frame, list(self.groups.coords)
        # Strata can differ in their ratios although they hold as many animals.
        departures = counts[0] - counts[1] * np.nansum(counts[0]) / np.nansum(counts[1])
        left_out = slips.of_strata(spec, own, by, self.weight > 0, [departures])
        return [*slips.of_frame(spec, own, self.groups), *left_out]

    def flights(self, counts: np.ndarray, sightings: Sightings | None) -> Flights:
        rows, size = self.rows, len(self.table)
        odds, loadings, group_size = sightings or (np.zeros(size), np.zeros((size, 0)), 1.0)
        own = Sightings(odds[rows], loadings[rows], group_size)
        above, below = counts[:, rows] / own.chances
        weights = self.weight[rows], self.expansions()
        return Flights(self.groups.count, self.group[rows], above, below, *weights, own)

    def indicators(self, rows: np.ndarray) -> np.ndarray:
        return (self.group[rows, None] == np.arange(self.groups.count)).astype(float)

    def design(self, label: object, rows: np.ndarray) -> np.ndarray:
        """The covariates, in columns of one size so that their rank is plain."""
        design = self.spec.strata[label].design
        return design.extend(self.table.iloc[rows]) / abs(design.matrix).max(axis=0)

    def expansions(self) -> np.ndarray:
        """How much of its ratio's unflown rows each flown row stands for, by least squares."""
        others = np.zeros(len(self.table))
        for label, rows in self.strata.items():
            if not (flown := self.flown[rows := rows[~self.lacking[self.group[rows]]]]).any():
                continue
            own, areas = self.indicators(rows), self.spec.areas(self.table.iloc[rows])
            design = np.column_stack([self.design(label, rows), own])
            sums = design.T @ (own * (self.weight[rows] * areas * ~flown)[:, None])
            shares = np.linalg.lstsq(design[flown].T, sums, rcond=1e-10)[0]
            others[rows[flown]] = np.sum(shares * own[flown], axis=1) / areas[flown]
        return np.maximum(others[self.rows], 0)

    def borrowing(self, known: np.ndarray) -> np.ndarray:
        """The `known` ratios (k,) whose own flights leave a part of their covariates unseen."""
        found = np.zeros(self.groups.count, dtype=bool)
        for label, rows in self.strata.items():
            if not len(rows := rows[known[self.group[rows]]]):
                continue
            design = np.column_stack([self.design(label, rows), np.ones(len(rows))])
            for number in np.unique(self.group[rows]):
                own = self.group[rows] == number
                flown = own & self.flown[rows]
                ranks = [np.linalg.matrix_rank(design[each], 1e-8) for each in (flown, own)]
                found[number] |= ranks[0] < ranks[1]
        return found

    def levels(self, used: np.ndarray) -> np.ndarray:
        """A factor that gives each ratio a mean of its own, unless the covariates already do."""
        levels = np.full(len(self.table), -1)
        for label, rows in self.strata.items():
            if not len(flown := rows[(self.flown & used)[rows]]):
                continue
            basis, own = scipy.linalg.orth(self.design(label, flown), 1e-10), self.indicators(flown)
            root, order = scipy.linalg.qr(own - basis @ (basis.T @ own), mode="r", pivoting=True)
            needed = order[: np.sum(abs(np.diagonal(root)) > 1e-6)]
            levels[rows] = np.where(np.isin(self.group[rows], needed), self.group[rows], -1)
        return levels


def _unknown(frame: _Frame, flights: Flights, classes: list[str]) -> np.ndarray:
    """The ratios (k,) that the flights say nothing of."""
    is_unflown = flights.sum(flights.weight) == 0
    is_partial = frame.lacking & ~is_unflown
    is_empty = (flights.sum(flights.below) == 0) & ~is_unflown & ~is_partial
    causes = {
        "no site was surveyed. A ratio needs flights of its own.": is_unflown,
        f"a stratum of '{frame.spec.strata_column}' was not surveyed. Put that column in by= for "
        "the other strata's ratios.": is_partial,
        f"no '{classes[1]}' were counted. Use larger groups in by=.": is_empty,
    }
    found = [f"{frame.groups.name(at)}, because {why}" for why, at in causes.items() if at.any()]
    if (unknown := is_unflown | is_partial | is_empty).all():
        raise InputError(f"There is no ratio for {found[0]}")
    for cause in found:
        warn(f"The ratio is NaN for {cause}")
    return unknown


def _warn_of_assumptions(
    groups: Groups, flights: Flights, has_error: np.ndarray, classes: list[str]
) -> None:
    is_assumed, is_zero = has_error & ~flights.varies, flights.pilot == 0
    if (is_assumed & is_zero).any():
        warn(
            f"No '{classes[0]}' were counted for {groups.name(is_assumed & is_zero)}, so the ratio "
            "and its standard error are zero. The upper limit allows for some in the other sites."
        )
    if (is_assumed & ~is_zero).any():
        warn(
            f"For {groups.name(is_assumed & ~is_zero)}, only one surveyed site has animals or all "
            "have the same ratio, so the error is assumed: that of classes drawn at random, or "
            "more if the other ratios scatter more."
        )


def _ratios(model: SpaceTimeModel, frame: _Frame, flights: Flights, fitted: np.ndarray) -> Ratios:
    """`fitted` (k,) are those whose departures can be modelled."""
    estimate, below = flights.pilot, flights.sum(flights.expansion * flights.below)
    spreads = np.zeros((2, flights.count, flights.count))
    if (fitted & (flights.sum(flights.others) > 0)).any():
        kriged, kriged_below, spreads = _kriged(model, frame, flights, fitted)
        estimate, below = np.where(fitted, [kriged, kriged_below], [estimate, below])
    below = np.where(below > 0, below, np.inf)
    return Ratios.of(flights, fitted, estimate, below, spreads)


@float64
def _kriged(
    model: SpaceTimeModel, frame: _Frame, flights: Flights, fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ratios, their denominators, and the plain and calibrated covariances of a − R b."""
    # In units of each ratio's own spread, so that a dense year does not swamp a thin one.
    units = np.sqrt(flights.over(flights.binomial, np.ones(len(flights.group)))) * fitted
    used = fitted[frame.group] & (frame.weight > 0)
    unit = np.where(used, units[frame.group], np.nan)
    departures, below = np.full((2, len(used)), np.nan)
    departures[frame.rows], below[frame.rows] = flights.departures, flights.below
    fit = _fit(model, departures / unit, frame.levels(used))
    own, unit = fit.spec.survey.frame, np.nan_to_num(unit)

    counted = [flights.sum(flights.weight * each) for each in (flights.above, flights.below)]
    unflown_departures, unflown_below = np.zeros((2, flights.count))
    spread = np.ones(len(used))
    for task in plan(fit.spec, own, frame.groups.times(unit), False).tasks:
        stratum, given = fit.optima[task.stratum].stratum, fit.optima[task.stratum].conditional
        own_below = frame.indicators(stratum.rows)[:, task.totals] * below[stratum.rows, None]
        values = own_below / (unit[stratum.rows] * stratum.areas)[:, None]
        values = np.column_stack([stratum.response, values])
        means = kriging_for(stratum, task, False).predict(given, values)
        unflown_departures[task.totals] += means[:, 0]
        unflown_below[task.totals] += np.diagonal(means[:, 1:])
        rows, residuals = frame.strata[task.stratum], _left_out(fit.optima[task.stratum])
        factors = flights.scatter(np.searchsorted(frame.rows, stratum.rows), residuals)
        spread[rows] = np.sqrt(factors[frame.group[rows]])
    # Neither total can be less than what was counted.
    total_above = counted[0] + np.maximum(unflown_departures + flights.pilot * unflown_below, 0)
    total_below = counted[1] + np.maximum(unflown_below, 0)

    request = plan(fit.spec, own, frame.groups.times(unit * spread), True)
    totals = kriged_totals(fit.optima, request, 0.9, "calibrated")
    shape = (flights.count, flights.count)
    spreads = np.array([totals[name].values.reshape(shape) for name in ("covariance", ERROR)])
    return total_above / np.where(fitted, total_below, 1), total_below, spreads


def _fit(model: SpaceTimeModel, departures: np.ndarray, levels: np.ndarray) -> SpaceTimeFit:
    """The checks for slips have seen the counts, and would only misread their departures."""
    terms = model.spec.formula.text.partition("~")[2]
    data = model.spec.given.assign(**{_DEPARTURE: departures, _LEVEL: levels})
    with unheard():
        formula = f"{_DEPARTURE} ~ {terms} + factor({_LEVEL})"
        model = model.derived(formula=formula, data=data, surveyed=None)
        fit = model.fit()
        # Departures are often plain noise, which leaves the search no ranges to settle on.
        if not fit.converged:
            plain = _without_correlation(model).fit()
            fit = plain if plain.aic < fit.aic else fit
    if not fit.converged:
        warn(health.NOT_CONVERGED)
    return fit


def _without_correlation(model: SpaceTimeModel) -> SpaceTimeModel:
    dropped = {"space_corr", "time_corr", "anisotropy", "fixed", "priors", "solver", "mesh"}
    dropped.add("share_range")
    kept = {name: value for name, value in model.arguments.items() if name not in dropped}
    return SpaceTimeModel(**{**kept, "covariance": "independent"})


def _left_out(optimum: Optimum) -> np.ndarray:
    """Each row's standardised leave-one-out residual, or NaN if it alone sets a coefficient."""
    given = optimum.conditional
    inverse = given.inverse_diagonal()
    precision = inverse - np.sum(given.correction**2, axis=1)
    return given.weights / np.sqrt(np.where(precision > 1e-9 * inverse, precision, np.nan))
