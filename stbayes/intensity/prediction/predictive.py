"""A posterior's totals, from draws of the count in the unsampled area."""

import numpy as np

from stbayes.families.counts import draw_counts
from stbayes.intensity.prediction.moments import missed, working_weights
from stbayes.intensity.prediction.regions import Parts, integration_grid
from stbayes.intensity.sampling import ParameterDraws
from stbayes.progress import progress
from stbayes.totals.detected import Correction


def draw_rest(
    thetas: ParameterDraws, parts: Parts, factor: float, rng: np.random.Generator
) -> np.ndarray:
    """Draws (draws, k) of what each total holds beyond its observed part."""
    spec, size = thetas.spec, thetas.size
    nodes, areas = parts.nodes(integration_grid(spec, thetas.medians))
    (means, squares), by_atom = np.zeros((2, size, len(parts.atoms))), areas.T.tocsr()
    with progress("Integrating", size) as advance:
        surfaces = thetas.surfaces(nodes.points, spec.design_of(nodes.points))
        for draw, intensity in enumerate(map(np.exp, surfaces)):
            means[draw], squares[draw] = by_atom @ intensity, by_atom @ intensity**2
            advance(1)
    # Each atom's count is negative binomial, with the variance that a fit gives it.
    per_plot = squares / np.maximum(means, 1e-300) * spec.survey.areas.mean()
    present = spec.when_all_are_seen(factor)
    excess = present - 1 + present * per_plot * spec.family.clumping(thetas.own_params)
    means = widen(means, factor * spec.survey.repetition)
    counts = draw_counts(rng, means, np.maximum(means / np.maximum(excess, 1e-9), 1e-300))
    return counts @ parts.groups.weights + parts.draw_cuts(rng, size, factor)


def missed_about(thetas: ParameterDraws, parts: Parts, fitted: np.ndarray) -> Correction | None:
    """As a fit's, at the median parameters, and with each prior as wide as its effect is large."""
    spec, values = thetas.spec, thetas.medians
    if spec.sightings is None:
        return None
    nodes, areas = parts.nodes(integration_grid(spec, values))
    matrix, design = (
        np.asarray(thetas.declaration.matrix_at(values, *spec.features(*at)))
        for at in ((nodes.points, spec.design_of(nodes.points)), (spec.survey.centres, spec.matrix))
    )
    intensity = thetas.mean_intensity(nodes.points, spec.design_of(nodes.points))
    slopes = (areas @ parts.groups.weights).T @ (intensity[:, None] * matrix)
    weights = working_weights(spec, fitted, values)
    # The intercept's prior is flat, so a common change in detection carries over in full.
    prior = np.diag(np.append(0, 1 / np.mean(thetas.effects[:, 1:] ** 2, axis=0)))
    gains = np.linalg.solve(design.T @ (weights[:, None] * design) + prior, slopes.T).T
    return missed(spec, parts, design, gains, weights)


def widen(draws: np.ndarray, factor: float) -> np.ndarray:
    """Positive draws (draws, k), raised to the power that would multiply a lognormal's variance."""
    mean = np.maximum(draws.mean(axis=0), 1e-300)
    relative = draws / mean
    spread = np.maximum(relative.var(axis=0), 1e-12)
    widened = relative ** np.sqrt(np.log1p(factor * spread) / np.log1p(spread))
    return widened * mean / np.maximum(widened.mean(axis=0), 1e-300)
