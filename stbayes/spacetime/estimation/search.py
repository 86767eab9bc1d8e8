"""The search for the optimum. The surface has several modes, so it takes several starts."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from stbayes.errors import InputError
from stbayes.inference.newton import Point, Search, race
from stbayes.inference.prior_checks import support_limits
from stbayes.progress import Advance, part_of
from stbayes.runtime import Params, in_parallel, serial_blas
from stbayes.spacetime.estimation.least_squares import WeightedSquares
from stbayes.spacetime.estimation.objective import Objective
from stbayes.spacetime.estimation.pilot import pilot_of
from stbayes.spacetime.marginal import Marginal
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.terms.base import Peak


def default_starts(stratum: Stratum) -> int:
    """Large problems get fewer: each start costs more, and much data leaves few modes."""
    if stratum.solver.is_sparse:
        return 1
    return 2 if stratum.cost.seconds > 0.25 else max(t.starts for t in stratum.structure.terms)


def _has_few_modes(stratum: Stratum) -> bool:
    return all(term.starts <= 4 for term in stratum.structure.terms)


def peak_of(objective: Objective, point: Point) -> Peak:
    coordinates, box, position = objective.coordinates, objective.box, point.position
    sides = 1 * (position >= box.upper) - (position <= box.lower)
    arrays = position, np.diagonal(point.curvature), sides
    at, curvature, on = (dict(zip(coordinates.names, each, strict=True)) for each in arrays)
    params = {**coordinates.fixed, **coordinates.values(position)}
    return Peak(params, at, curvature, on, coordinates.scales)


def find_optimum(
    stratum: Stratum, objective: Objective, starts: int | None, advance: Advance
) -> Search:
    """Unless the user has asked for a number of starts, a large survey's are screened first."""
    is_screened = starts is None and not isinstance(objective, WeightedSquares)
    pilot = pilot_of(stratum, objective.declaration) if is_screened else None
    searches = _begin(objective, _screened(stratum, objective, pilot)) if pilot else []
    # Among many modes, a subsample may not show the best at all.
    is_screened = bool(searches) and _has_few_modes(stratum)
    if not is_screened:
        searches += _begin(objective, _starts(stratum, objective, starts))
    if not searches:
        raise InputError(
            "The covariance matrix is singular, or a prior has no density, at every starting "
            "point. Let 'nugget' be estimated or fix it above zero, and check any priors."
        )
    # On the sparse solver, one evaluation starts from another's mode, so their order would matter.
    is_serial = stratum.solver.is_sparse or isinstance(objective, WeightedSquares)
    parallel = stratum.cost.suits_parallel_steps and not is_serial
    best = race(searches, part_of(advance, 0.8), parallel)
    probes = _begin(objective, _probes(stratum, objective, best, at_short_end=not is_screened))
    return race([best, *probes], part_of(advance, 0.2), parallel)


def _begin(objective: Objective, candidates: Iterable[Params]) -> list[Search]:
    box = objective.box
    positions = (objective.coordinates.position(values) for values in candidates)
    points = (objective(np.clip(position, box.lower, box.upper)) for position in positions)
    return [Search(objective, point, box) for point in points if point.is_finite]


def _starts(stratum: Stratum, objective: Objective, count: int | None) -> list[Params]:
    # A prior may have no density where a variance is zero.
    start = interior_start if objective.declaration.priors else _start
    indices = range(count or default_starts(stratum))
    return [start(stratum, objective.declaration, index) for index in indices]


def _screened(stratum: Stratum, objective: Objective, pilot: Marginal) -> list[Params]:
    """The pilot's distinct modes, the best first."""
    cheap = Objective(pilot, objective.method, objective.coordinates)

    def modes(candidates: Iterable[Params]) -> list[Search]:
        return [race([search], lambda _: None) for search in _begin(cheap, candidates)]

    def work(is_pilot: bool) -> Iterator[Search]:
        if not is_pilot:
            objective.lower().compile()
            return
        with serial_blas():
            found = modes(_starts(stratum, cheap, max(default_starts(stratum), 4)))
            if found:
                best = min(found, key=lambda search: search.point.value)
                yield from found + modes(_probes(stratum, cheap, best))

    cheap.lower()  # Tracing holds the GIL, so the code that is needed first goes first.
    kept: list[Point] = []
    points = (search.point for search in in_parallel(work, (True, False))[0])
    for point in sorted(points, key=lambda point: point.value):
        gaps = (point.position - other.position for other in kept)
        # A subsample may rank modes wrongly, so the race on all the data decides among them.
        if all(gap @ point.curvature @ gap > 1 for gap in gaps):
            kept.append(point)
    return [objective.coordinates.values(point.position) for point in kept]


def interior_start(
    stratum: Stratum, declaration: Marginal, index: int, near: Mapping[str, float] | None = None
) -> dict[str, float]:
    """A start with no variance at zero, and every value well inside its prior's support."""
    values = _start(stratum, declaration, index, least_weight=0.2)
    for name, value in (near or {}).items():
        # Most of the way to it, since it may lie on a bound. A family's may be far off there.
        is_far = name in stratum.structure.extra and not 0.1 < value / values[name] < 10
        values[name] += 0 if is_far else 0.9 * (value - values[name])
    for name in declaration.priors.keys() & values.keys():
        values[name] = _inside(values[name], *support_limits(declaration.priors[name]))
    if "total_sd" in declaration.priors:
        total = math.fsum(declaration.shares_of(values))
        allowed = _inside(total**0.5, *support_limits(declaration.priors["total_sd"])) ** 2
        values.update({name: values[name] * allowed / total for name in declaration.pooled})
    return {name: values[name] for name in declaration.free}


def _inside(value: float, low: float, high: float) -> float:
    if low < value < high:
        return value
    edge, inward = (low, 1) if value <= low else (high, -1)
    return edge + inward * 0.2 * min(high - low, max(abs(edge), abs(value)) or 1)


def _start(
    stratum: Stratum, declaration: Marginal, index: int, least_weight: float = 0
) -> dict[str, float]:
    """The variances share out that of the residuals."""
    scales, variances = declaration.scales, stratum.structure.variances
    weights = {name: each.weights[index % len(each.weights)] for name, each in variances.items()}
    values = dict(stratum.fixed)
    for each in declaration.parameters:
        if each.name in weights:
            share = max(weights[each.name], least_weight) / (sum(weights.values()) or 1)
            values[each.name] = each.unit(scales) * share
        else:
            values[each.name] = each.first_value(scales, index)
    for term in stratum.structure.terms:
        values |= {name: float(value) for name, value in term.adjusted(values, scales).items()}
    return values


def _probes(
    stratum: Stratum, objective: Objective, best: Search, at_short_end: bool = True
) -> Iterator[Params]:
    """Restarts from the optimum, with other values of what it hardly determines."""
    peak = peak_of(objective, best.point)
    for term in stratum.structure.terms:
        yield from ({**peak.params, **each} for each in term.restarts(peak, at_short_end))
