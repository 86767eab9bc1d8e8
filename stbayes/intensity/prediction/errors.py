"""The error of the unsampled part of some totals.

To first order a fit predicts Σ gᵢyᵢ, with g = D M H⁻¹c, where D holds the plots' gains. The error
is that sum of the residuals, less their integral over the unsampled ground, and a `Scatter` gives
its variance however the plots lie. Residuals about the fitted surface miss what that has absorbed.
So a second estimate takes residuals about the formula alone, and lets the nearest plot stand for
each place, much as the fit does. The larger of the two is used.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.unsampled import Unsampled
from stbayes.intensity.scatter import Scatter, amplitude
from stbayes.terms.spacing import Spacing
from stbayes.totals.intervals import freedoms_of

# What neighbours add to a variance rests on a few patches or flight lines. These degrees of
# freedom are for the lower and for the upper limit, since a patch that is missed lowers both the
# estimate and its error.
_FREEDOM_OF_PATCHES = np.array([[8], [5]])


class Errors(NamedTuple):
    covariance: np.ndarray  # (k, k)
    process: np.ndarray  # (k, k): the part from animals scattering over the unsampled ground
    freedom: np.ndarray | None = None  # (2, k), for a calibrated interval


def as_in_paper(optimum: Optimum, rest: Unsampled, factor: float, root: np.ndarray) -> Errors:
    """Ver Hoef and Jansen (2015), equations 15 to 17: ω (μ(U) + c′Σc)."""
    spec, drift = optimum.spec, rest.slopes @ root
    process = spec.when_all_are_seen(factor) * _of_rest(optimum, rest, np.ones(spec.flights.size))
    widening = factor * spec.survey.repetition / optimum.divisor
    return Errors(process + widening * drift @ drift.T, process)


def from_scatter(optimum: Optimum, rest: Unsampled) -> Errors:
    spec, scatter = optimum.spec, optimum.scatter
    loadings = optimum.root @ (rest.slopes @ optimum.root).T  # H⁻¹c (q, k)
    process = _of_rest(optimum, rest, scatter.spreads)
    alone = loadings.T @ optimum.alone @ loadings + process
    # The prior shrinks the effects, and the surface is not known between the plots.
    prior = optimum.state["hessian"] - optimum.gram(optimum.curvatures)
    gaps = rest.gaps @ optimum.root
    found = scatter.nugget * alone + from_neighbours(optimum, rest, scatter, loadings)
    found += loadings.T @ prior @ loadings + gaps @ gaps.T
    if spec.surfaces and spec.overdispersion is None:
        others = optimum.is_of_formula
        shrunk = loadings.T @ (others * prior * others[:, None]) @ loadings
        found = max(found, _about_formula(optimum, rest, alone) + shrunk, key=np.trace)
    present = spec.when_all_are_seen(scatter.whole) - scatter.whole
    found += present * process + _of_new_levels(optimum, rest)

    if_alone = np.diagonal(scatter.whole * alone + present * process)
    together = np.clip(1 - if_alone / np.maximum(np.diagonal(found), 1e-300), 0, 1)
    # The plots' spacing shows only a part of why they were placed so. As much again is in doubt.
    found += np.outer(*[for_spacing(optimum, rest)[0]] * 2)
    errors = optimum.gains * optimum.residuals
    freedom = np.transpose([freedoms_of(errors * (optimum.matrix @ each)) for each in loadings.T])
    freedom = 1 / ((1 - together) ** 2 / freedom + together**2 / _FREEDOM_OF_PATCHES)
    return Errors(found, (scatter.whole + present) * process, freedom)


def for_spacing(optimum: Optimum, rest: Unsampled) -> tuple[np.ndarray, float]:
    """What the slope on the plots' spacing has added to the totals (k,), and that slope's z."""
    index = optimum.declaration.sites(np.arange(optimum.spec.size)).get(Spacing.name + "_weights")
    if index is None:
        return np.zeros(len(rest.slopes)), 0.0
    row, slope = optimum.root[index[0]], optimum.effects[index[0]]
    return rest.slopes @ optimum.root @ row * slope / (row @ row), slope / np.linalg.norm(row)


def from_neighbours(
    optimum: Optimum, rest: Unsampled, scatter: Scatter, loadings: np.ndarray
) -> np.ndarray:
    """The covariance (k, k) that residuals give the totals, beyond their nugget's."""
    spec, fields = optimum.spec, []
    for flight, counted in enumerate(optimum.fields):
        sizes = amplitude(spec, rest.intensity[flight], optimum.clumping)
        uncounted = (spec.lattice.adding(rest.points[flight]) * sizes) @ rest.areas[flight]
        fields.append(sparse.hstack([counted, uncounted], format="csr"))
    return scatter.shared(fields, np.vstack([loadings, -rest.parts.groups.weights.toarray()]))


def _about_formula(optimum: Optimum, rest: Unsampled, alone: np.ndarray) -> np.ndarray:
    """`alone` is the covariance for a nugget of 1."""
    spec, flights, weights = optimum.spec, optimum.spec.flights.index, rest.parts.groups.weights
    levels, scatter = optimum.about_formula
    densities = [level * each for level, each in zip(levels, rest.without_surface, strict=True)]
    fields, adding = [], spec.lattice.adding
    for flight, points in enumerate(rest.points):
        centres = spec.survey.centres[flights == flight]
        # The nudge breaks ties, whatever the order of the rows.
        nearest = KDTree(centres).query(points + spec.lattice.step * np.array([1e-6, 3e-6]))[1]
        moved = adding(centres[nearest]) - adding(points)
        sizes = amplitude(spec, densities[flight], optimum.clumping)
        fields.append((moved * sizes) @ rest.areas[flight])
    # These residuals are alike everywhere, but a dense part of the region scatters more.
    fitted, plain = (rest.integral(each) @ weights for each in (rest.intensity, densities))
    scale = np.sqrt(fitted / np.maximum(plain, 1e-300))
    return scatter.nugget * alone + scatter.shared(fields, weights.toarray() * scale)


def _of_new_levels(optimum: Optimum, rest: Unsampled) -> np.ndarray:
    """Where a random intercept is not mapped, the rest has new levels as large as the plots'."""
    spec, means = optimum.spec, rest.integral(rest.intensity)
    by_atom, features = 0 * means, spec.parts_of(spec.matrix)[1]
    for term in (each for each in spec.intercepts if each.column not in spec.mapped):
        sums = np.bincount(
            features[term.name][:, 0].astype(int) * spec.flights.size + spec.flights.index,
            optimum.fitted,
        )
        usual = sums.sum() / np.count_nonzero(sums)
        spread = np.expm1(min(optimum.values[f"{term.column}_var"], 3))
        by_atom += spread * means * np.minimum(means, usual)
    return rest.over_totals(by_atom)


def _of_rest(optimum: Optimum, rest: Unsampled, spreads: np.ndarray) -> np.ndarray:
    """The family's covariance, as if the unsampled area were cut into plots of the mean size."""
    clumping = optimum.clumping * optimum.spec.survey.areas.mean()
    by_atom = rest.integral([each * (1 + clumping * each) for each in rest.intensity])
    return rest.over_totals(by_atom * spreads[rest.parts.flights])
