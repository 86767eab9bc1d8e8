"""Totals with each time, or each total, at its own level, as if the formula had that factor.

With Z the levels' indicators, their effects are γ = (Z′PZ)⁺ Z′Py, at the fitted covariance. Kriging
misses M = B′Z_u − Λ′Z of each unit of them, so a total moves by Mγ. That is independent of the
total's own error, and adds M (Z′PZ)⁺ M′ to its covariance.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import sparse, special

from stbayes.covariance import blocks
from stbayes.families.latent import LatentFamily
from stbayes.runtime import Array, Params, float64, pad, serial_blas
from stbayes.solvers.likelihood import Working
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.marginal import Laplace
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.routes import kriging_for
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup import zeros
from stbayes.spacetime.setup.stratum import Stratum

_MOST_STEPS, _LONGEST_STEP, _CLOSE_ENOUGH = 12, 1.5, 0.02


class Shift(NamedTuple):
    """What the own levels add to k sums of the surface."""

    mean: np.ndarray  # (k,)
    root: np.ndarray  # (k, r), whose product with its transpose is the covariance


class Levels:
    """The levels' effects γ, given Gaussian data or a latent family's working data."""

    def __init__(self, stratum: Stratum, given: Conditional, codes: np.ndarray) -> None:
        self.stratum, self.given = stratum, given
        each = np.eye(codes.max() + 1)[codes]
        self._indicators = indicators = np.kron(np.eye(stratum.family.predictors), each)
        solved = given.solve(indicators)
        self._projected = solved - given.correction @ (given.correction.T @ indicators)
        scale = np.sum(indicators * solved, axis=0) ** -0.5
        values, vectors = np.linalg.eigh(indicators.T @ self._projected * np.outer(scale, scale))
        # The formula's own terms take up the rest, such as the overall level.
        self._root = scale[:, None] * vectors[:, values > 1e-7] / np.sqrt(values[values > 1e-7])
        self._effects = self._root @ (given.weights @ indicators @ self._root)

    @property
    def weights(self) -> np.ndarray:
        """Py, once the levels have their effects."""
        return self.given.weights - self._projected @ self._effects

    def shift(self, task: Task, codes: np.ndarray) -> Shift:
        """For cells with these levels. One with none, as in an unflown year, does not move."""
        return self.shift_and_sums(task, codes, np.zeros((len(self._indicators), 0)))[0]

    def shift_and_sums(
        self, task: Task, codes: np.ndarray, values: np.ndarray
    ) -> tuple[Shift, np.ndarray]:
        """With the sums (k, r) that kriging gives for data (n, r)."""
        task, count = _with_levels(task, codes), len(self._effects)
        kriging = kriging_for(self.stratum, task, False)
        kriged = kriging.predict(self.given, np.hstack([self._indicators, values]))
        sides = self.stratum.family.predictors
        entries = task.areas, (np.arange(len(codes)), np.maximum(codes, 0))
        by_level = task.weights.T @ sparse.csr_array(entries, shape=(len(codes), count // sides))
        missed = np.tile(by_level.toarray(), sides) - kriged[:, :count]
        return Shift(missed @ self._effects, missed @ self._root), kriged[:, count:]


def _with_levels(task: Task, codes: np.ndarray) -> Task:
    return task._replace(areas=task.areas * (codes >= 0))


class DrawnLevels:
    """For totals from draws, at the parameters' medians."""

    @float64
    def __init__(self, thetas: ParameterDraws, codes: np.ndarray) -> None:
        self._thetas, stratum = thetas, thetas.stratum
        self._stratum = stratum
        given = thetas.at_medians()
        with serial_blas(not stratum.cost.threaded):
            if isinstance(stratum.family, LatentFamily):
                self._refit(stratum.family, given, codes)
            else:
                self._levels = Levels(stratum, given, codes)

    @float64
    def moved(
        self,
        task: Task,
        codes: np.ndarray,
        means: np.ndarray,
        is_positive: np.ndarray,
        draws: np.ndarray,
    ) -> np.ndarray:
        """Draws (draws, k) of the task's totals, whose cells have these means, at their own levels.

        The same scores serve every task, so that the draws of different totals belong together.
        """
        family = self._stratum.family
        shift = self._shift(task if family.is_linear else task._replace(areas=means), codes)
        rng = np.random.default_rng(self._thetas.seed("levels"))
        scores = rng.normal(size=(len(draws), shift.root.shape[1]))
        errors = (scores - scores.mean(axis=0)) @ shift.root.T
        if family.is_linear:
            return draws + shift.mean + errors
        sums, slope = means @ task.weights, self._slope
        per_unit = slope / np.where(sums > 0, sums, np.inf)
        if family.link_name == "log":
            spread = np.exp(errors * per_unit)
            factors = np.exp(shift.mean * per_unit) * spread / spread.mean(axis=0)
        else:
            chance = self._chance(task, sums)
            odds = special.logit(chance) + (shift.mean + errors) * per_unit
            factors, slope = special.expit(odds) / chance, slope * (1 - chance)
        return np.where(is_positive, draws * factors, draws + slope * (shift.mean + errors))

    def _shift(self, task: Task, codes: np.ndarray) -> Shift:
        with serial_blas(not self._stratum.cost.threaded):
            if not self._stratum.family.is_latent:
                return self._levels.shift(task, codes)
            shift, own = self._levels.shift_and_sums(task, codes, self._data[:, None])
            given, data = self._borrowed
            kriging = kriging_for(self._stratum, _with_levels(task, codes), False)
            change = own - kriging.predict(given, data[:, None])
            return shift._replace(mean=shift.mean + change[:, 0])

    def _refit(self, family: LatentFamily, given: Conditional, codes: np.ndarray) -> None:
        """Newton's method for the mode with the levels' effects, as the working data move too."""
        stratum, thetas, size = self._stratum, self._thetas, len(self._stratum.response)
        declaration, surface = thetas.on_device, np.asarray(given.solution.mode)
        values = {name: np.float64(given.params[name]) for name in declaration.free}

        def expanded(observed: np.ndarray) -> tuple[Conditional, np.ndarray]:
            working, data = _expand(
                declaration, values, pad(observed, len(declaration.observed)), surface
            )
            found = Conditional.at(declaration, thetas.mean, values, working)
            return found, np.asarray(data)[:size]

        self._borrowed = expanded(stratum.observed)
        by_level = {"level": pd.Series(codes)}
        observed = zeros.with_pseudo_counts(family, stratum.observed, stratum.areas, by_level)[0]
        for _ in range(_MOST_STEPS):
            found, self._data = expanded(observed)
            self._levels = Levels(stratum, found, codes)
            assert found.solution.working is not None
            response, noise = (np.asarray(each)[..., :size] for each in found.solution.working)
            step = response - blocks.times(noise, self._levels.weights) - surface[:size]
            if (longest := abs(step).max()) < _CLOSE_ENOUGH:
                break
            surface = surface + pad(step * min(_LONGEST_STEP / longest, 1), len(surface))

    @property
    def _slope(self) -> float:
        """Of the link of a mean over cells, in their surface. Uneven chances flatten a logit's."""
        if self._stratum.family.link_name == "log":
            return 1.0
        working, trials = self._borrowed[0].solution.working, self._stratum.areas.sum()
        assert working is not None
        chance = self._stratum.observed.sum() / trials
        slopes = 1 / np.asarray(working.noise)[: len(self._stratum.rows)]
        return float(slopes.sum() / (trials * chance * (1 - chance)))

    def _chance(self, task: Task, sums: np.ndarray) -> np.ndarray:
        """The totals' mean chance (k,). A delta family's means do not show it, but its rows do."""
        stratum = self._stratum
        chance = np.full(len(sums), stratum.observed.sum() / stratum.areas.sum())
        if stratum.family.has_trials:
            trials = task.areas @ task.weights
            chance = np.divide(sums, trials, out=chance, where=trials > 0)
        return np.clip(chance, 1e-9, 1 - 1e-9)


@jax.jit
def _expand(
    declaration: Laplace, values: Params, observed: Array, surface: Array
) -> tuple[Working, Array]:
    """The working data about a surface, and what they leave of the fixed part of the mean."""
    latent = declaration.latent(values)
    working = replace(latent.seen, counts=observed).working(surface)
    return working, working.response - latent.loc
