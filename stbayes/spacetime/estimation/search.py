"""The search for the optimum. The surface has several modes, so it takes several starts."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from stbayes.covariance.correlations import MARKOV
from stbayes.covariance.parameters import is_shape
from stbayes.covariance.structures import RANGES, VARIANCES, Structure
from stbayes.errors import InputError
from stbayes.inference.newton import Point, Search, race
from stbayes.inference.prior_checks import support_limits
from stbayes.parameters import site_name
from stbayes.progress import Advance, part_of
from stbayes.runtime import Params, in_parallel, serial_blas
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.estimation.least_squares import WeightedSquares
from stbayes.spacetime.estimation.objective import Objective
from stbayes.spacetime.estimation.pilot import pilot_of
from stbayes.spacetime.setup.stratum import Stratum

# Starting weights of the variances, in the order of VARIANCES, taken in turn. Modes differ mostly
# in whether what persists at a site is correlated in space.
_WEIGHTS = ((3, 1, 1, 1, 3, 3), (0, 2, 0.2, 0, 4, 3))
# The first value and the increment of a sequence that fills [0, 1) evenly, however long it is.
_SEQUENCES = {"space": (0.35, (5**0.5 - 1) / 2), "time": (0.4, 2**0.5 - 1)}
# Ranges at which these correlations fall off about as the exponential does at range 1.
_REACH: dict[object, float] = {"spherical": 2.5, "gaussian": 1.3, "tent": 2, "wave": 0.6}
# Starting values of the parameters that shape a correlation, taken in turn.
_SHAPES = {
    "smoothness": (0.5, 1.5, 3),
    "power": (1, 1.6, 0.7),
    "ratio": (0.6, 0.6, 0.3),
    "angle": (20, 110, 65, 155),
}


def default_starts(stratum: Stratum) -> int:
    """Large problems get fewer: each start costs more, and much data leaves few modes."""
    seconds, structure = stratum.cost.seconds, stratum.structure
    if structure.on_mesh:
        return 1
    if seconds > 0.25:
        return 2
    if "wave" in (structure.space_corr, structure.time_corr):
        return 16
    return 4 if _has_few_modes(structure) else 8


def _has_few_modes(structure: Structure) -> bool:
    is_markov = {structure.space_corr, structure.time_corr} <= {*MARKOV, "random_walk"}
    return is_markov and not structure.anisotropy


def find_optimum(
    stratum: Stratum, objective: Objective, starts: int | None, advance: Advance
) -> Search:
    """Unless the user has asked for a number of starts, a large survey's are screened first."""
    is_screened = starts is None and not isinstance(objective, WeightedSquares)
    pilot = pilot_of(stratum, objective.declaration) if is_screened else None
    searches = _begin(objective, _screened(stratum, objective, pilot)) if pilot else []
    # Among many modes, a subsample may not show the best at all.
    is_screened = bool(searches) and _has_few_modes(stratum.structure)
    if not is_screened:
        searches += _begin(objective, _starts(stratum, objective, starts))
    if not searches:
        raise InputError(
            "The covariance matrix is singular, or a prior has no density, at every starting "
            "point. Let 'nugget' be estimated or fix it above zero, and check any priors."
        )
    # On a mesh, one evaluation starts from another's mode, so their order would matter.
    is_serial = stratum.mesh or isinstance(objective, WeightedSquares)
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


def _screened(stratum: Stratum, objective: Objective, pilot: Declaration) -> list[Params]:
    """The pilot's distinct modes, the best first."""
    cheap = Objective(pilot, objective.method, objective.coordinates)

    def modes(candidates: Iterable[Params]) -> list[Search]:
        return [race([search], lambda _: None) for search in _begin(cheap, candidates)]

    def work(is_pilot: bool) -> Iterator[Search]:
        if not is_pilot:
            return objective.compile()
        with serial_blas():
            found = modes(_starts(stratum, cheap, max(default_starts(stratum), 4)))
            if found:
                best = min(found, key=lambda search: search.point.value)
                yield from found + modes(_probes(stratum, cheap, best))

    kept: list[Point] = []
    points = (search.point for search in in_parallel(work, (True, False))[0])
    for point in sorted(points, key=lambda point: point.value):
        gaps = (point.position - other.position for other in kept)
        # A subsample may rank modes wrongly, so the race on all the data decides among them.
        if all(gap @ point.curvature @ gap > 1 for gap in gaps):
            kept.append(point)
    return [objective.coordinates.values(point.position) for point in kept]


def interior_start(
    stratum: Stratum, declaration: Declaration, index: int, near: Mapping[str, float] | None = None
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
        total = math.fsum(values[name] for name in declaration.pooled)
        allowed = _inside(total**0.5, *support_limits(declaration.priors["total_sd"])) ** 2
        values.update({name: values[name] * allowed / total for name in declaration.pooled})
    return {name: values[name] for name in declaration.free}


def _inside(value: float, low: float, high: float) -> float:
    if low < value < high:
        return value
    edge, inward = (low, 1) if value <= low else (high, -1)
    return edge + inward * 0.2 * min(high - low, max(abs(edge), abs(value)) or 1)


def _start(
    stratum: Stratum, declaration: Declaration, index: int, least_weight: float = 0
) -> dict[str, float]:
    weights = dict(zip(VARIANCES, _WEIGHTS[index % len(_WEIGHTS)], strict=True))
    weights |= dict.fromkeys({*stratum.structure.variances} - {*VARIANCES}, 1)
    total = sum(weights.get(name, 0) for name in stratum.structure.parameters)
    values = dict(zip(map(site_name, stratum.mean.terms), stratum.mean.least_squares, strict=True))
    for name in stratum.free:
        first, increment = _SEQUENCES["space" if name.startswith("space") else "time"]
        fraction = (first + index * increment) % 1
        if name in weights:
            share = max(weights[name], least_weight) / (total or 1)
            values[name] = stratum.scales.variance * share / stratum.structure.level_of(name)
        elif name in stratum.scales.first:
            values[name] = stratum.scales.first[name]
        elif name in stratum.structure.extra:
            options = stratum.structure.extra[name].starts
            values[name] = options[index % len(options)]
        elif name in stratum.scales.log_sd:
            values[name] = stratum.scales.log_sd[name][0]
        elif name == "space_slope":
            values[name] = stratum.scales.variance / stratum.scales.space_range.extent
        elif is_shape(name):
            options = _SHAPES[name.partition("_")[2]]
            values[name] = options[index % len(options)]
        else:
            values[name] = _spread_value(stratum, name, fraction)
    if "space_slope" in values:
        power = {**stratum.fixed, **values}.get("space_power", 1)
        values["space_slope"] *= stratum.scales.space_range.extent ** (1 - power)
    return values


def _spread_value(stratum: Stratum, name: str, fraction: float) -> float:
    """A plausible value of a correlation parameter, from short reach at 0 to long at 1."""
    if name in RANGES:
        spread = getattr(stratum.scales, name)
        short, long = 0.6 * spread.spacing, 0.8 * spread.extent
        reach = _REACH.get(stratum.structure.correlation_of(name), 1)
        return reach * short * (long / short) ** fraction
    if name == "time_ar1" and (gap := stratum.scales.ar1_steps) > 1:
        return float(np.interp(fraction, [0, 1], [0.1, 0.9]) ** (1 / gap))
    if name == "time_ar1":
        return float(np.interp(fraction, [0, 1], [0.1 + 0.6 * stratum.scales.least_ar1, 0.9]))
    return 0.1 + 0.5 * fraction


def _probes(
    stratum: Stratum, objective: Objective, best: Search, at_short_end: bool = True
) -> Iterator[Params]:
    """Restarts from the optimum with other values of each range that it hardly determines.

    Once the variances that go with a range are zero, no gradient can lead to a better range.
    """
    coordinates, point = objective.coordinates, best.point
    values = coordinates.values(point.position)
    if "space_angle" in values and values.get("space_ratio", 0) > 0.95:
        # Without stretch the angle has no gradient either.
        for turn in (45, 90, 135):
            yield {**values, "space_ratio": 0.8, "space_angle": values["space_angle"] + turn}
    for axis, name in (("space", "space_range"), ("time", stratum.structure.time_parameter)):
        if name not in values:
            continue
        index = coordinates.names.index(name)
        is_short = at_short_end and abs(point.position[index]) <= 0.05
        if point.curvature[index, index] > 2 and not is_short:
            continue
        pair = [n for n in (f"{axis}_var", f"{axis}_nugget") if n in values]
        semivariance = math.fsum(point.position[coordinates.names.index(n)] for n in pair)
        shared = dict.fromkeys(pair, stratum.scales.variance * semivariance / max(len(pair), 1))
        for fraction in (0, 0.5, 1):
            yield {**values, **shared, name: _spread_value(stratum, name, fraction)}
