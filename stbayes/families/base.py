"""What each family asks of the data, and how it turns the Gaussian surface into a response."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stbayes.covariance.structures import Structure
from stbayes.errors import InputError, check_choice, quoted
from stbayes.families.counts import COUNT_FAMILIES, draw_counts
from stbayes.tables import checks

FAMILIES = ("gaussian", *COUNT_FAMILIES, "lognormal")
# Each step of a count fit factorises a dense matrix several times. This many take some minutes.
MOST_COUNTS = 3000


def structure_for(settings: Mapping[str, Any]) -> Structure:
    """The structure that a model's arguments ask for, with the family's own parameter."""
    check_choice("family", settings["family"], FAMILIES)
    choices = {n: settings[n] for n in ("covariance", "space_corr", "time_corr", "anisotropy")}
    structure = Structure.choose(**choices, timed=settings["time"] is not None)
    return replace(structure, others=("dispersion",) * (settings["family"] == "negative_binomial"))


def check_response(family: str, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
    if family in COUNT_FAMILIES:
        suits = "'lognormal' or 'gaussian'" if np.nanmin(values) > 0 else "'gaussian'"
        checks.check_counts(table, name, values, f", or use family={suits}")
    elif family == "lognormal" and (bad := values <= 0).any():
        are_counts = np.nanmin(values) == 0 and not (values % 1 > 0).any()
        raise InputError(
            f"Column '{name}' (the response) is zero or negative on {checks.name_rows(table, bad)}"
            ", which the lognormal family cannot be. Use "
            f"family='{'negative_binomial' if are_counts else 'gaussian'}'."
        )


def on_surface(family: str, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The response on the scale of the Gaussian surface. For counts it is only a first guess."""
    if family == "gaussian":
        return values / areas
    return np.log((values + 0.5 * (family in COUNT_FAMILIES)) / areas)


def expected(family: str, surface: np.ndarray, areas: np.ndarray) -> np.ndarray:
    # Anything near the cap is absurd and is warned of, but its square must not overflow.
    return areas * (surface if family == "gaussian" else np.exp(np.minimum(surface, 200)))


def draw_response(
    family: str, rng: np.random.Generator, surface: np.ndarray, areas: Any, dispersion: Any
) -> np.ndarray:
    mean = expected(family, surface, areas)
    return draw_counts(rng, mean, dispersion) if family in COUNT_FAMILIES else mean


def check_separation(design: np.ndarray, terms: list[str], counts: np.ndarray) -> None:
    """Refuse coefficients that could push the mean of some zeros to zero and leave the rest."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    if not counts.any():
        raise InputError(
            "Every count is zero, so no mean can be estimated on the log scale. With strata, merge "
            "this one with another."
        )
    if not terms or counts.all():
        return
    scaled = design / np.linalg.norm(design, axis=0)
    free = null_space(np.linalg.qr(scaled[counts > 0], mode="r"), rcond=1e-10)
    if not free.size:
        return
    moves = scaled[counts == 0] @ free
    best = linprog(moves.sum(axis=0), moves, np.zeros(len(moves)), bounds=(-1, 1))
    if best.success and best.fun < -1e-6:
        guilty = [terms[index] for index in np.flatnonzero(abs(free @ best.x) > 1e-6)]
        raise InputError(
            f"Every count is zero where {quoted(guilty)} sets the mean, so on the log scale it has "
            "no finite estimate. Merge that level with another; or give it a prior, as in "
            f"priors={{'{guilty[-1]}': Normal(0, 2)}}, and use fit('map') or sample()."
        )


def poisson_means(design: np.ndarray, counts: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The fitted counts of a Poisson regression, by iteratively reweighted least squares."""
    mean = counts + 0.5
    for _ in range(25):
        root, working = np.sqrt(mean), np.log(mean / areas) + counts / mean - 1
        mean = areas * np.exp(design @ np.linalg.lstsq(root[:, None] * design, root * working)[0])
    return mean
