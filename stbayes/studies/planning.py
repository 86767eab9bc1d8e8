"""What precision another design would give, in closed form.

A Gaussian kriging variance depends on where the surveys are and not on what they count.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr
from scipy import sparse

from stbayes.errors import InputError, check_count, quietly, quoted, warn, warn_of_idle
from stbayes.progress import each_of
from stbayes.runtime import generator, own_settings
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.prediction.kriged import missed_in
from stbayes.spacetime.prediction.requests import plan
from stbayes.spacetime.prediction.routes import add_up, krige
from stbayes.spacetime.setup.variance import Learned
from stbayes.studies.simulation import check_untransformed
from stbayes.tables import checks
from stbayes.tables.checks import Column, Columns, RowValues, Table
from stbayes.tables.netcdf import savable
from stbayes.totals.groups import MOST_JOINT, Groups

_ORDERS = 50


@own_settings
def planned_se(
    fit: SpaceTimeFit,
    surveyed: RowValues,
    frame: Table | None = None,
    *,
    by: Columns = None,
    weights: RowValues | None = None,
) -> xr.Dataset:
    """The totals' `se` and `covariance`, had these rows been surveyed in place of the real ones.

    Args:
        fit: A Gaussian fit, whose covariance parameters are taken as true. With detection=, the
            variance that comes of that stays as it is in the fit.
        surveyed: True or False for each row of the frame, or a column of those.
        frame: The sites and times. The default is the model's own.
        by, weights: As in `total`.
    """
    _check_plannable(fit)
    table = fit.spec.given if frame is None else checks.as_table(frame, "frame", True)
    table = fit.spec.over_times(table)
    counts = np.where(checks.mask(table, surveyed, "surveyed"), 1.0, np.nan)
    if np.isnan(counts).all():
        raise InputError("surveyed is False on every row. A design needs some sites.")
    data = fit.spec.with_counts(table, counts)
    if any(stratum.is_snapshot for stratum in fit.spec.strata.values()):
        raise InputError("Only one time was surveyed, so fit without time= to plan from it.")
    if any(stratum.is_empty for stratum in fit.spec.strata.values()):
        raise InputError("A stratum has only zeros, so no variance to plan from. Leave it out.")
    given = fit.model.arguments["priors"] if fit.method == "map" else None
    priors = {n: p for n, p in (given or {}).items() if n in fit.coefficients["term"].values}
    with quietly():
        variance = Learned({label: each.variance for label, each in fit.spec.strata.items()})
        model = fit.model.derived(
            data=data, fixed=dict(fit.params), priors=priors, variance=variance, detection=None
        )
        totals = model.fit("map" if priors else "reml").total(by, weights, interval="normal")
    if fit.spec.detection is not None:
        totals = _with_detection(totals, fit, table, by, weights)
    return savable(totals[["se", "covariance", "surveyed"]].assign_attrs(quantity="plan"))


def _with_detection(
    totals: xr.Dataset, fit: SpaceTimeFit, table: Table, by: Columns, weights: RowValues | None
) -> xr.Dataset:
    located = fit.spec.locate(table, "frame")
    groups = Groups.of(located.table, fit.spec.grouping(by), weights)
    groups = groups.times(fit.spec.survey.shares(located))
    correction = missed_in(fit.optima, plan(fit.spec, located, groups, joint=True))
    assert correction
    return totals.assign(
        se=np.sqrt(totals["se"] ** 2 + groups.label(correction.variance)),
        covariance=totals["covariance"] + groups.label_pairs(correction.spread),
    )


@own_settings
def sample_size(
    fit: SpaceTimeFit,
    frame: Table | None = None,
    *,
    se: float | None = None,
    cv: float | None = None,
    strata: Column = None,
    allocation: Mapping[Hashable, float] | None = None,
    weights: RowValues | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """How many more sites, picked at random, bring one total's standard error down to a target.

    Args:
        fit: A Gaussian fit. Its surveys stay in the analysis.
        frame: The rows to total over, such as next year's. The default is the last time's or,
            with `weights`, all of the model's.
        se, cv: The target, as a standard error or as a share of the estimate.
        strata, allocation: A column, and each of its levels' share of the effort.
        weights: As in `total`.
        seed: For the 50 random designs whose variances are averaged.

    Returns:
        The number `needed`, and the expected `se` over every number of `sites`.
    """
    if (se is None) == (cv is None) or not (se or cv or 0) > 0:
        raise InputError("Give the target as either se= or cv=, above zero.")
    if (strata is None) != (allocation is None) or not isinstance(allocation, Mapping | None):
        raise InputError("strata= goes with allocation=, a dictionary of shares by its levels.")
    rng = generator(seed)
    choice = _Choice.of(fit, frame, weights, None, rng)
    levels, shares = np.zeros(len(choice.table), dtype=int), np.ones(1)
    if allocation is not None:
        levels, names = pd.factorize(checks.complete(choice.table, strata, "strata"))
        shares = np.array([allocation.get(name, np.nan) for name in names], dtype=float)
        if not (shares > 0).all():
            raise InputError(f"allocation needs a share above zero for each of {quoted(names)}.")
        if spare := [name for name in allocation if name not in names]:
            warn_of_idle({"allocation": f"for {quoted(spare)}, where no row is left to survey"})
    variances = []
    for _ in each_of("Planning", range(_ORDERS)):
        shuffled = rng.permutation(len(levels))
        turn = pd.Series(levels[shuffled]).groupby(levels[shuffled]).cumcount().to_numpy()
        order = np.argsort((turn + 0.5) / shares[levels[shuffled]], kind="stable")
        variances.append(choice.variances(shuffled[order]))
    curve = np.sqrt(np.mean(variances, axis=0))
    target = se or (cv or 0) * abs(choice.estimate)
    if curve[-1] > target:
        raise InputError(
            f"Even {len(levels):,} more sites would leave a standard error of {curve[-1]:.4g}."
        )
    needed = int(np.argmax(curve <= target))
    coords = {"sites": np.arange(len(curve))}
    return xr.Dataset({"needed": needed, "se": ("sites", curve)}, coords, {"target": target})


@own_settings
def next_sites(
    fit: SpaceTimeFit,
    count: int,
    frame: Table | None = None,
    *,
    candidates: RowValues | None = None,
    weights: RowValues | None = None,
) -> xr.Dataset:
    """The unsurveyed rows that would cut one total's variance most.

    It adds the best row at a time, and then swaps rows for as long as that helps.

    Args:
        fit, frame, weights: As in `sample_size`.
        count: How many to pick.
        candidates: True or False for each row, or a column of those, if only some can be reached.

    Returns:
        Over the chosen `row`, the `se` once it and those before it are surveyed; and `se_now`.
    """
    check_count("count", count, 1, MOST_JOINT)
    choice = _Choice.of(fit, frame, weights, candidates, None)
    if count > len(choice.table):
        raise InputError(f"Only {len(choice.table):,} rows are left to choose from, not {count:,}.")
    chosen = choice.greedy(count, np.arange(len(choice.table)))
    chosen = choice.greedy(count, choice.swap(chosen))
    curve = np.sqrt(choice.variances(chosen))
    rows = pd.Index(choice.table.index[chosen], name="row")
    return savable(xr.Dataset({"se": ("row", curve[1:]), "se_now": curve[0]}, {"row": rows}))


class _Choice(NamedTuple):
    """m rows that could be surveyed, and the total, given the surveys so far."""

    table: pd.DataFrame
    covariance: np.ndarray  # C (m, m)
    with_total: np.ndarray  # c (m,)
    variance: float
    estimate: float

    @classmethod
    def of(
        cls,
        fit: SpaceTimeFit,
        frame: Table | None,
        weights: RowValues | None,
        candidates: RowValues | None,
        rng: np.random.Generator | None,
    ) -> "_Choice":
        _check_plannable(fit)
        survey = fit.spec.survey
        survey.check_unique(located := fit.spec.locate(frame, "frame"))
        table, wanted = located.table, np.ones(len(located.table), dtype=bool)
        if frame is None and weights is None:
            wanted = np.isin(np.arange(len(table)), survey.rows_at(None))
        total = sparse.diags_array(wanted.astype(float)) @ Groups.of(table, [], weights).weights
        if candidates is not None:
            wanted = wanted & checks.mask(table, candidates, "candidates")
        rows = np.flatnonzero(wanted & ~located.surveyed)
        if not len(rows):
            raise InputError("No row is left to survey. Give next year's sites as frame=.")
        if len(rows) >= MOST_JOINT:
            if rng is None:
                raise InputError(
                    f"Narrow the {len(rows):,} rows to under {MOST_JOINT:,} with candidates=."
                )
            rows = rng.choice(rows, MOST_JOINT // 2, replace=False)
        columns = sparse.hstack([sparse.eye_array(len(table), format="csc")[:, rows], total], "csr")
        groups = Groups({"row": pd.RangeIndex(len(rows) + 1, name="row")}, columns)
        request = plan(fit.spec, located, groups, joint=True)
        if request.unknown.any():
            raise InputError("The fit cannot predict these rows, so it cannot plan for them.")
        mean, joint = add_up(krige(fit.optima, request), request)
        jitter = 1e-10 * np.trace(joint[:-1, :-1]) / len(rows) * np.eye(len(rows))
        covariance, estimate = joint[:-1, :-1] + jitter, request.observed[-1] + mean[-1]
        variance = joint[-1, -1]
        if correction := missed_in(fit.optima, request):
            # No number of sites takes this part away.
            variance += correction.variance[-1]
            estimate += correction.missed[-1]
        return cls(table.iloc[rows], covariance, joint[-1, :-1], variance, estimate)

    def variances(self, order: np.ndarray) -> np.ndarray:
        """v − c_A′ C_AA⁻¹ c_A for each start A of an order, all from one Cholesky factor."""
        lower = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
        gains = scipy.linalg.solve_triangular(lower, self.with_total[order], lower=True) ** 2
        return np.maximum(self.variance - np.append(0, np.cumsum(gains)), 0)

    def greedy(self, count: int, among: np.ndarray) -> np.ndarray:
        with_total, own = self.with_total[among], np.diagonal(self.covariance)[among]
        factors, is_free = np.zeros((count, len(among))), np.ones(len(among), dtype=bool)
        chosen = []
        for step in each_of("Planning", range(count)):
            best = int(np.argmax(np.where(is_free, with_total**2 / np.maximum(own, 1e-300), -1)))
            rest = self.covariance[among[best], among] - factors[:step, best] @ factors[:step]
            factors[step] = rest / own[best] ** 0.5
            with_total = with_total - factors[step] * with_total[best] / own[best] ** 0.5
            own, is_free[best] = own - factors[step] ** 2, False
            chosen.append(among[best])
        return np.array(chosen)

    def swap(self, chosen: np.ndarray) -> np.ndarray:
        """Make the best exchange of a chosen row for another, until none helps."""
        chosen = chosen.copy()
        for _ in each_of("Planning", range(10 * len(chosen))):
            inverse = np.linalg.inv(self.covariance[np.ix_(chosen, chosen)])
            slopes, weights = inverse @ self.covariance[chosen], inverse @ self.with_total[chosen]
            with_total = self.with_total - weights @ self.covariance[chosen]
            own = np.diagonal(self.covariance) - np.sum(slopes * self.covariance[chosen], axis=0)
            # Dropping row i gives back a rank-one term, and row j then takes its own gain.
            scale = np.diagonal(inverse)[:, None]
            gains = (with_total + weights[:, None] * slopes / scale) ** 2
            gains = (
                gains / np.maximum(own + slopes**2 / scale, 1e-300) - weights[:, None] ** 2 / scale
            )
            gains[:, chosen] = 0
            if gains.max() <= 1e-9 * self.variance:
                break
            dropped, added = np.unravel_index(gains.argmax(), gains.shape)
            chosen[dropped] = added
        return chosen


def _check_plannable(fit: object) -> None:
    if not isinstance(fit, SpaceTimeFit) or not fit.spec.family.is_linear:
        raise InputError(
            "Planning in closed form takes a fit of the gaussian space-time model. For any other, "
            "simulate the design with stb.scenario_from and stb.run_study."
        )
    check_untransformed(fit.spec)
    if not fit.converged:
        warn("This plan rests on a fit that did not converge.")
