"""The chance that an animal in a surveyed site is seen, and how well that chance is known."""

import copy
import math
import numbers
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from stbayes.errors import InputError, check_positive, warn
from stbayes.survey.trials import Trials
from stbayes.tables import checks
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.tables.checks import Table

# Below this chance, one sighting stands for so many animals that it is worth a warning.
_LOWEST_CHANCE = 0.1


class Sightings(NamedTuple):
    """For n rows. The error in the log of their odds is `loadings` times q standard normals."""

    odds: np.ndarray  # (n,): the animals missed for each one seen
    loadings: np.ndarray  # (n, q)
    group_size: float

    @property
    def chances(self) -> np.ndarray:
        return 1 / (1 + self.odds)

    @property
    def hidden(self) -> np.ndarray:
        """The share of each row's animals that is missed, then its loadings (n, 1 + q)."""
        return (1 - self.chances)[:, None] * np.insert(self.loadings, 0, 1, axis=1)


class Detection:
    """Sightability, for either model's `detection=`. Totals are then of the animals present.

    Args:
        probability: The chance that an animal in a surveyed site is seen, such as 42 / 50.
        se: Its standard error: √(p (1 − p) / n) from n trials, or 0 if it is known.
        group_size: Where animals are seen or missed together, the size of the group that the
            average animal is in, Σs² / Σs. For a biomass, in the response's unit. The default
            is taken from how much the counts of neighbouring sites differ.
    """

    @quiet_arithmetic
    def __init__(self, probability: float, se: float, *, group_size: float | None = None) -> None:
        _check_constant(probability, se)
        if group_size is not None:
            check_positive("group_size", group_size)
        self.probability, self.se = float(probability), float(se)
        self.group_size = None if group_size is None else float(group_size)
        self._is_from_counts = group_size is None
        self._trials: Trials | None = None

    @classmethod
    @quiet_arithmetic
    def from_trials(cls, formula: str, trials: Table, *, group_size: float | None = None) -> Self:
        """A logistic model of sightability trials, such as flights over collared animals.

        It is fitted by Firth's method, so a class in which every animal was seen still has an
        error. `probability` and `se` are then those of the average trial.

        Args:
            formula: Such as "seen ~ cover". The survey needs the same covariates, on its surveyed
                rows alone.
            trials: One row for each trial, whose response is 1/0, TRUE/FALSE or yes/no.
            group_size: As in `Detection`.
        """
        logistic = Trials(formula, checks.as_table(trials, "trials"))
        chances = expit(logistic.design.matrix @ logistic.estimate)
        slope = (chances * (1 - chances)) @ logistic.design.matrix / len(chances)
        detection = cls(chances.mean(), 0, group_size=group_size)
        detection.se, detection._trials = float(np.linalg.norm(slope @ logistic.root)), logistic
        return detection

    @property
    def covariates(self) -> list[str]:
        """The columns that the survey needs."""
        return list(self._trials.formula.covariates) if self._trials else []

    @property
    @quiet_arithmetic
    def coefficients(self) -> xr.Dataset:
        """`estimate` and `se` on the logit scale, over `term`."""
        if self._trials is None:
            chance, terms = self.probability, ["Intercept"]
            estimate = np.array([math.log(chance / (1 - chance)) if chance < 1 else math.inf])
            se = self.sightings(pd.DataFrame(index=[0])).loadings[0]
        else:
            terms, estimate = self._trials.design.terms, self._trials.estimate
            se = np.linalg.norm(self._trials.root, axis=1)
        variables = {"estimate": ("term", estimate.copy()), "se": ("term", se)}
        return xr.Dataset(variables, {"term": np.array(terms, dtype=object)})

    @quiet_arithmetic
    def probabilities(self, table: Table) -> np.ndarray:
        """The chance that each row's count is divided by."""
        return self.sightings(checks.as_table(table, "table")).chances

    @quiet_arithmetic
    def sightings(self, table: pd.DataFrame) -> Sightings:
        group_size = self.group_size or 1.0
        if self._trials:
            return Sightings(*self._trials.odds_at(table), group_size)
        chance, size = self.probability, len(table)
        loading = self.se and self.se / (chance * (1 - chance))
        return Sightings(np.full(size, 1 / chance - 1), np.full((size, 1), loading), group_size)

    @quiet_arithmetic
    def in_survey(self, table: pd.DataFrame, counts: np.ndarray, response: str) -> Sightings:
        """Checked against a survey. A row whose count is NaN has no odds."""
        if (negative := counts < 0).any():
            raise InputError(
                f"detection= is for counts and amounts, but '{response}' is negative on "
                f"{checks.name_rows(table, negative)}. Correct those values, or leave it out."
            )
        surveyed = ~np.isnan(counts)
        found = self.sightings(flown := table[surveyed])
        if self._trials:
            self._trials.warn_of_range(flown)
        if (low := (found.chances < _LOWEST_CHANCE) & (counts[surveyed] > 0)).any():
            warn(
                f"The chance of detection is as low as {found.chances[low].min():.2g} on "
                f"{checks.name_rows(flown, low)}, so each animal seen there stands for up to "
                f"{1 + found.odds[low].max():,.0f}. Check it, since the total rests on it."
            )
        odds, loadings = np.zeros(len(table)), np.zeros((len(table), found.loadings.shape[1]))
        odds[surveyed], loadings[surveyed] = found.odds, found.loadings
        return Sightings(odds, loadings, found.group_size)

    @property
    def arguments(self) -> dict[str, object]:
        """All that `detection_from` needs to make it again."""
        given: dict[str, object] = {"probability": self.probability, "se": self.se}
        if self._trials:
            given = {"formula": self._trials.formula.text, "trials": self._trials.table}
        return {**given, "group_size": self.group_size}

    def __reduce__(self) -> tuple[object, ...]:
        return detection_from, (self.arguments, False)

    def __repr__(self) -> str:
        size = "" if self.group_size is None else f", group_size={self.group_size:g}"
        if self._trials:
            return f"Detection.from_trials({self._trials.formula.text!r}, trials{size})"
        return f"Detection({self.probability!r}, {self.se!r}{size})"

    def __str__(self) -> str:
        chance = f"{self.probability:.3g} ± {self.se:.2g}"
        text = f"The chance of seeing an animal in a surveyed site was taken as {chance}."
        if self._trials:
            seen = self._trials.seen
            text = (
                f"The chance of seeing an animal came from the logistic model "
                f"{self._trials.formula.text}, fitted to {len(seen):,} trials with "
                f"{seen.sum():,.0f} sightings. It averaged {chance}."
            )
        if self._is_from_counts:
            size = "" if self.group_size is None else f" of {float(f'{self.group_size:.3g}'):,g}"
            groups = f"Animals were taken to be seen or missed in groups{size}"
            return f"{text} {groups}, as large as the scatter of the counts suggests."
        groups = f" Animals were taken to be seen or missed in groups of {self.group_size:g}."
        return text if self.group_size == 1 else text + groups

    def with_groups(self, sightings: Sightings, size: float) -> tuple[Self, Sightings]:
        """This and its sightings, with the group size that one survey's counts show."""
        other = copy.copy(self)
        other.group_size = size
        return other, sightings._replace(group_size=size)


def from_format_2(arguments: dict) -> dict:
    """A Detection's arguments, such that they mean now what they meant in that format."""
    if "formula" not in arguments:
        return arguments
    from stbayes.formulas.format_2 import marked

    return {**arguments, "formula": marked(arguments["formula"], arguments["trials"])}


def detection_from(arguments: dict, is_format_2: bool = True) -> Detection:
    """Users' pickles name this function, and those of format 2 give only the arguments."""
    arguments = from_format_2(arguments) if is_format_2 else arguments
    return Detection.from_trials(**arguments) if "formula" in arguments else Detection(**arguments)


def sightings_of(
    detection: object, table: pd.DataFrame, counts: np.ndarray, response: str
) -> Sightings | None:
    if detection is None:
        return None
    if not isinstance(detection, Detection):
        raise InputError(
            f"detection must be a stb.Detection, not a {type(detection).__name__}. Write "
            "stb.Detection(0.84, se=0.05), or stb.Detection.from_trials('seen ~ cover', trials)."
        )
    return detection.in_survey(table, counts, response)


def covariates_of(detection: object) -> list[str]:
    return detection.covariates if isinstance(detection, Detection) else []


def _check_constant(probability: object, se: object) -> None:
    if not isinstance(probability, numbers.Real) or not 0 < float(probability) <= 1:
        is_percent = isinstance(probability, numbers.Real) and 1 < float(probability) <= 100
        cure = " Divide a percentage by 100; for a correction factor f, give 1 / f."
        raise InputError(
            "The probability of detection must be above 0 and at most 1, such as 0.84, not "
            f"{probability!r}.{cure if is_percent else ''}"
        )
    most = math.sqrt(float(probability) * (1 - float(probability)))
    if not isinstance(se, numbers.Real) or not (se == 0 or 0 < float(se) < most):
        limit = f"from 0 to below {most:.3g}" if most else "0"
        raise InputError(
            f"The se of a probability of {probability} must be {limit}, not {se!r}. From n trials "
            "it is √(p (1 − p) / n); or use Detection.from_trials('seen ~ 1', trials)."
        )
