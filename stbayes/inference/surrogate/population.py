"""Hundreds of short chains side by side, for a density that is cheap."""

from collections.abc import Callable

import numpy as np

# From positions (m, d) to minus the log density at each, and its gradient.
Potentials = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_LEAPS, _TRIES = 6, 6


def spread_of(points: np.ndarray) -> np.ndarray:
    """The Cholesky factor of their covariance, without squaring what is nearly collinear."""
    upper = np.linalg.qr((points - points.mean(axis=0)) / len(points) ** 0.5, mode="r")
    return np.transpose(upper) * np.sign(np.diagonal(upper))


def moved(
    potentials: Potentials,
    positions: np.ndarray,
    heat: float,
    sweeps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each chain's place after each sweep of Hamiltonian Monte Carlo (sweeps, m, d).

    The density is taken to the power 1 / `heat`.
    """

    def at(places: np.ndarray) -> list[np.ndarray]:
        return [each / heat for each in potentials(places)]

    count, path, usual = len(positions), [], 0.4
    height, slope = at(positions)
    for _ in range(sweeps):
        root = spread_of(positions)
        # Steps of many lengths, since the tails are narrower than the bulk.
        step = usual * np.exp(rng.uniform(-1, 0.5, (count, 1)))
        momentum = rng.normal(size=positions.shape)
        before, places, force = height + np.sum(momentum**2, axis=1) / 2, positions, slope
        with np.errstate(all="ignore"):
            for _ in range(_LEAPS):
                momentum = momentum - step / 2 * force @ root
                places = places + step * momentum @ root.T
                reached, force = at(places)
                momentum = momentum - step / 2 * force @ root
            after = reached + np.sum(momentum**2, axis=1) / 2
            is_taken = np.log(rng.random(count)) < before - after
        positions, slope = np.where(is_taken[:, None], (places, force), (positions, slope))
        height, usual = np.where(is_taken, reached, height), usual * np.exp(is_taken.mean() - 0.8)
        path.append(positions)
    return np.array(path)


def balanced(traits: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of these 2ᵏ × count rows, whose traits have nearly the means that all have."""
    traits = (traits - traits.mean(axis=0)) / np.maximum(traits.std(axis=0), 1e-300)
    # One try may keep a row from so far out in a tail that no others can offset it.
    tries = (_halved(traits, count, rng) for _ in range(_TRIES))
    return min(tries, key=lambda rows: float(np.linalg.norm(traits[rows].mean(axis=0))))


def _halved(traits: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """In each halving, a pair keeps the row that best offsets the choices so far."""
    rows, imbalance = np.arange(len(traits)), np.zeros(traits.shape[1])
    while len(rows) > count:
        pairs = rng.permutation(rows).reshape(-1, 2)
        gaps = traits[pairs[:, 0]] - traits[pairs[:, 1]]
        # The widest gaps go first, so that the narrow ones can make up for them.
        # In coarse classes, rounding seldom changes their order.
        order, kept = np.argsort(-np.frexp(np.sum(gaps**2, axis=1))[1], kind="stable"), []
        for pair, gap in zip(pairs[order], gaps[order], strict=True):
            is_second = imbalance @ gap > 0
            imbalance += -gap / 2 if is_second else gap / 2
            kept.append(pair[int(is_second)])
        rows, imbalance = np.array(kept), imbalance / 2
    return rng.permutation(rows)
