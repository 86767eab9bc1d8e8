"""With detection, a binomial total must still not exceed its trials."""

import numpy as np

from stbayes.errors import InputError
from stbayes.spacetime.prediction.requests import Request
from stbayes.spacetime.setup.specification import Specification

_BEYOND_CHANCE = 3.0  # standard errors


def room_in(spec: Specification, request: Request) -> np.ndarray:
    """The most that each total (k,) can hold beyond what was counted."""
    frame, surveyed = spec.survey.frame, request.surveyed
    assert surveyed is not None
    trials = np.zeros(len(frame.table))
    trials[frame.surveyed] = spec.areas(frame.table[frame.surveyed])
    _check_possible(spec, trials)
    room = surveyed.weights.T @ (trials - surveyed.counts)
    for task in request.tasks:
        # Its weights have been divided by the chances of detection.
        room[task.totals] += (task.areas * (1 - task.hidden[:, 0])) @ task.weights
    return np.where(request.is_positive, room, np.inf)


def _check_possible(spec: Specification, trials: np.ndarray) -> None:
    assert spec.sightings is not None
    counts, (odds, loadings, _) = np.nan_to_num(spec.survey.frame.counts), spec.sightings
    present, most = counts @ (1 + odds), trials.sum()
    variance = trials @ odds + np.sum(((counts * odds) @ loadings) ** 2)
    if present > most + _BEYOND_CHANCE * variance**0.5:
        raise InputError(
            f"'{spec.formula.response}' has {counts.sum():,.0f} successes in {most:,.0f} trials, "
            f"and with this detection that would mean {present:,.0f} present, which is more than "
            f"the trials. Detection must be at least {counts.sum() / most:.2f}: check its value, "
            "and trials=."
        )
