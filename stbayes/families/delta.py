"""Two-part families: whether there is any, times how much there is if so."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from stbayes.families.base import Family, Surface, check_not_negative
from stbayes.families.binomial import Binomial
from stbayes.families.latent import drawn_interval, normal_scores
from stbayes.families.positive import PositivePart
from stbayes.runtime import Array, Params


class Presence(Binomial):
    """One trial on each row, which succeeds if the response is above zero."""

    name, modelled = "presence", "log odds of any {}"
    has_trials, has_exposure = False, False

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        check_not_negative(table, name, values, "delta")

    def check_areas(
        self, table: pd.DataFrame, name: str, values: np.ndarray, areas: np.ndarray
    ) -> None:
        """Areas belong to the positive part."""

    def observe(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), np.nan, values > 0)


PRESENCE = Presence()


class DeltaFamily(Family):
    """A subclass names its `positive` part. Each of the `parts` is then a model of its own."""

    modelled, is_latent = "log mean {}", True
    positive: ClassVar[PositivePart]
    parts: ClassVar[Mapping[str, Family]]

    def __init_subclass__(cls) -> None:
        cls.parts = {"presence": PRESENCE, "positive": cls.positive}
        cls.parameters = cls.positive.parameters

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        check_not_negative(table, name, values, self.name)

    def with_presence(self, surface: Surface) -> Family:
        chance = PRESENCE.expected(surface.mean, np.ones(1), surface.variance)
        return ZeroOrPositive(chance, self.positive)

    def predict(
        self, rng: np.random.Generator, surface: Surface, params: Params, level: float
    ) -> np.ndarray:
        raise NotImplementedError("A delta family has two surfaces. Call with_presence first.")


class ZeroOrPositive(Family):
    """The whole response on given rows. Its methods take the positive part's surface there."""

    name, modelled, is_latent = "delta", "log mean {}", True

    def __init__(self, chance: np.ndarray, positive: PositivePart) -> None:
        self._chance, self._positive = chance, positive

    def residuals(self, values: np.ndarray, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
        return values - (fitted := self._chance * self._positive.fitted(surface)), fitted

    def residual_variance(self, surface: Surface, params: Params) -> Array:
        within = self._positive.residual_variance(surface, params)
        return self._chance * (within + (1 - self._chance) * self._positive.fitted(surface) ** 2)

    def quantile_residuals(
        self, rng: np.random.Generator, values: np.ndarray, surface: Surface, params: Params
    ) -> np.ndarray:
        below, _, above = self._chance * self._positive.tails_in_blocks(values, surface, params)
        none, absent = np.zeros(len(values)), 1 - self._chance
        tails = np.where(values == 0, [none, absent, self._chance], [absent + below, none, above])
        return normal_scores(rng, tails)

    def predict(
        self, rng: np.random.Generator, surface: Surface, params: Params, level: float
    ) -> np.ndarray:
        def respond(rng: np.random.Generator, drawn: np.ndarray, rows: np.ndarray) -> np.ndarray:
            amounts = self._positive.respond(rng, drawn, surface.areas[rows], params)
            return amounts * (rng.random(drawn.shape) < self._chance[rows])

        mean = self._chance * self._positive.fitted(surface)
        ends = np.where(np.isnan(mean), np.nan, drawn_interval(rng, surface, level, respond))
        return np.array([mean, self.residual_variance(surface, params) ** 0.5, *ends])
