"""A posterior's totals, from draws of the count in the unsampled area."""

import numpy as np

from stbayes.families.counts import draw_counts
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.errors import from_scatter
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.prediction.unsampled import Unsampled, grounds
from stbayes.intensity.sampling import ParameterDraws
from stbayes.progress import progress


def draw_rest(
    thetas: ParameterDraws, parts: Parts, factor: float, widening: float, rng: np.random.Generator
) -> np.ndarray:
    """Draws (draws, k) of the count outside the plots.

    `factor` is one plot's overdispersion, and `widening` multiplies the variance of the surface.
    """
    spec, size = thetas.spec, thetas.size
    means, squares = np.zeros((2, size, len(parts.atoms)))
    with progress("Integrating", size * spec.flights.size) as advance:
        for _, areas, places in grounds(spec, thetas.declaration, thetas.medians, parts):
            by_atom = areas.T.tocsr()
            for draw, intensity in enumerate(places.intensity(*each) for each in thetas.each()):
                means[draw] += by_atom @ intensity
                squares[draw] += by_atom @ intensity**2
                advance(1)
    # Each atom's count is negative binomial, with the variance that a fit gives it.
    per_plot = squares / np.maximum(means, 1e-300) * spec.survey.areas.mean()
    present = spec.when_all_are_seen(factor)
    excess = present - 1 + present * per_plot * spec.family.clumping(thetas.own_params)
    means = widen(means, widening)
    counts = draw_counts(rng, means, np.maximum(means / np.maximum(excess, 1e-9), 1e-300))
    return counts @ parts.groups.weights


def with_neighbours(draws: np.ndarray, optimum: Optimum, rest: Unsampled) -> np.ndarray:
    """The draws, stretched by what the residuals' correlation does to a fit's covariance.

    It cancels where plots are spread evenly, and adds up where they lie in a few lines. The map is
    linear, so totals that overlap still add up.
    """
    errors, drift = from_scatter(optimum, rest), rest.slopes @ optimum.root
    drawn = errors.process + drift @ drift.T
    scale = np.sqrt(np.maximum(np.diagonal(drawn), 1e-300))
    roots = []
    for matrix, power in ((drawn, -0.5), (errors.covariance, 0.5)):
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        is_real = values > 1e-10
        roots.append(vectors[:, is_real] * values[is_real] ** power @ vectors[:, is_real].T)
    mean = draws.mean(axis=0)
    return np.maximum(mean + (draws - mean) / scale @ roots[0] @ roots[1] * scale, 0)


def widen(draws: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    """Positive draws (draws, k), raised to the power that would multiply a lognormal's variance."""
    mean = np.maximum(draws.mean(axis=0), 1e-300)
    relative = draws / mean
    spread = np.maximum(relative.var(axis=0), 1e-12)
    widened = relative ** np.sqrt(np.log1p(factor * spread) / np.log1p(spread))
    return widened * mean / np.maximum(widened.mean(axis=0), 1e-300)
