"""Random slopes, (1 + x | column): each level's coefficients, with any covariance G between them.

As in lme4 (Bates et al. 2015), G = ΛΛ′ with Λ in the design, so G may be singular.
"""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from stbayes.covariance.parts import Part
from stbayes.covariance.weights import Weights
from stbayes.errors import InputError, listing
from stbayes.parameters import Parameter, Scales, Variance
from stbayes.runtime import Params, Scalar, namespace
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings
from stbayes.terms.base import ModelTerm, Peak
from stbayes.terms.correlation_parameters import Shape
from stbayes.terms.intercepts import Intercept
from stbayes.terms.slope import INTERCEPT, Covariates, Slope, mean_square, vanished

_MOST_CORRELATED, _MOST_RESTARTS = 8, 8
# With variance = sd (sd + 2ε), a derivative in sd can pass through a variance of exactly zero.
_TINY = 2.0**-160


def by_group(covariates: Covariates, groups: Intercept) -> ModelTerm:
    if len(covariates.names) == 1:
        return RandomSlope(covariates.each[0], groups)
    return CorrelatedSlopes.of(covariates, groups)


@dataclass(frozen=True)
class RandomSlope(Slope):
    groups: Intercept

    @property
    def how(self) -> str:  # type: ignore[override]
        return f"by {self.groups.column}"

    @property
    def stem(self) -> str:
        return f"{self.groups.column}_{self.covariate.name}"

    def parts(self, params: Params) -> tuple[Part, ...]:
        return (Weights(name=self.stem, variance=self.variance(params), loadings=self.stem),)

    def of_level(self, frame: Frame, rows: np.ndarray, cells: Cells) -> Loadings:
        return self.groups.at(frame.table.iloc[rows])

    def check(self, cells: Cells, free: Collection[str]) -> None:
        if f"{self.stem}_var" in free:
            own = cells.loadings[self.stem]
            _check_varies(own, own.values[:, 0], self.covariate.name, self.groups.column)

    def deviations(self, params: Params) -> dict[str, list[float]]:
        label = f"{self.groups.column}: {self.covariate.name}"
        return {label: super().deviations(params)[self.stem]}


@dataclass(frozen=True)
class CorrelatedVariance(Variance):
    """Its coordinate is the standard deviation, in which a covariance is linear."""

    def value_at(self, coordinate: Scalar, scales: Scales) -> Scalar:
        sd = self.unit(scales) ** 0.5 * coordinate
        return sd * (sd + 2 * _TINY)

    def coordinate_of(self, value: float, scales: Scales) -> Scalar:
        return (value / self.unit(scales)) ** 0.5

    def stride(self, is_latent: bool) -> float:
        return 1.0

    def widest(self, value: float) -> float:
        """Near zero the likelihood has no curvature in it, and yet rules out large values."""
        return 0.25 if value else 0.1


@dataclass(frozen=True)
class Dependence(Shape):
    """A correlation, given the columns before both. Any from −1 to 1 make a valid G."""

    limits: tuple[float, float] = (-1, 1)
    starts: tuple[float, ...] = (0, 0.5, -0.5)
    longest_step: float = 0.7

    boundary = "own"


@dataclass(frozen=True)
class EarlyDependence(Dependence):
    """One that later ones are given. G then holds √(1 − ρ²), which is smooth only in arcsin ρ."""

    def value_at(self, coordinate: Scalar, scales: Scales) -> Scalar:
        return namespace(coordinate).sin(coordinate)

    def coordinate_of(self, value: float, scales: Scales) -> Scalar:
        return np.arcsin(value)

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        return 1e-12 - 1, 1 - 1e-12


@dataclass(frozen=True)
class CorrelatedSlopes(ModelTerm):
    """Where that leaves the model as it is, the parameters are those of centred covariates.

    Far from the data, an intercept has a huge variance and a correlation near ±1, which would
    suit neither a search nor a prior.
    """

    name: str
    groups: Intercept
    names: tuple[str, ...]
    levels: tuple[float, ...]  # each centred column's mean square
    covariates: Covariates = field(compare=False)
    centring: np.ndarray = field(compare=False)  # (k, k), from the columns to the centred ones

    @classmethod
    def of(cls, covariates: Covariates, groups: Intercept) -> Self:
        matrix, names = covariates.surveyed, tuple(covariates.names)
        if len(names) > _MOST_CORRELATED:
            raise InputError(
                f"{covariates.label} has {len(names)} correlated effects, and the limit is "
                f"{_MOST_CORRELATED}. Part its terms with ||. For a factor, name each combination "
                f"with '{groups.column}' in a column, and give that a random intercept."
            )
        # An intercept, or all the levels of a factor, add up to 1 and so can take up any centre.
        sizes = np.linalg.norm(matrix, axis=0)
        ones = (np.linalg.lstsq(matrix / sizes, np.ones(len(matrix)))[0] / sizes).round()
        ones *= np.isin(matrix, (0, 1)).all(axis=0)
        centres = (ones == 0) * matrix.mean(axis=0) * (matrix @ ones == 1).all()
        centres *= abs(centres) > 1e-9 * matrix.std(axis=0)
        centring = np.eye(len(names)) - np.outer(ones, centres)
        levels = tuple(map(mean_square, (matrix @ centring).T))
        return cls(covariates.label, groups, names, levels, covariates, centring)

    @property
    def summary(self) -> str:  # type: ignore[override]
        centres = (np.eye(len(self.names)) - self.centring).T.tolist()
        pairs = zip(self.names, (max(each, key=abs) for each in centres), strict=True)
        at = listing(f"{name} = {centre:.5g}" for name, centre in pairs if centre)
        return f"random slopes {self.name}, whose parameters are measured from {at}" if at else ""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        sizes = zip(self._variances, self.levels, strict=True)
        variances = (CorrelatedVariance(name, level=x, pooled_level=x) for name, x in sizes)
        last, pairs = len(self.names) - 2, self._correlations.items()
        return *variances, *(
            (EarlyDependence if j < last else Dependence)(n) for (_, j), n in pairs
        )

    @property
    def _variances(self) -> list[str]:
        return [f"{self._stem(name)}_var" for name in self.names]

    @property
    def _correlations(self) -> dict[tuple[int, int], str]:
        """By their place in Λ."""
        return {
            (i, j): f"{self._stem(self.names[j], name)}_{'partial_cor' if j else 'cor'}"
            for i, name in enumerate(self.names)
            for j in range(i)
        }

    def _stem(self, *names: str) -> str:
        return "_".join([self.groups.column, *(name for name in names if name != INTERCEPT)])

    def parts(self, params: Params) -> tuple[Weights, ...]:
        """One for each column of Λ, from partial correlations (Lewandowski et al. 2009)."""
        sizes = zip(self._variances, self.levels, strict=True)
        sds = [(_root(params[name] + _TINY**2) - _TINY) * level**0.5 for name, level in sizes]
        shares: list[Scalar] = [1.0] * len(sds)  # what the earlier columns leave of each variance
        parts, correlations = [], self._correlations
        for j, name in enumerate(self._variances):
            mixing: list[Scalar] = [0.0] * j
            for i in range(j, len(sds)):
                correlation = params[correlations[i, j]] if i > j else 1.0
                mixing.append(sds[i] * correlation * _root(shares[i]))
                if i > j:
                    shares[i] = shares[i] * (1 - correlation**2)
            variance: Scalar = 1.0
            if j == len(sds) - 1:  # It needs no root, which has no slope at a correlation of ±1.
                variance, mixing[j] = shares[j], sds[j]
            own = name.removesuffix("_var")
            parts.append(
                Weights(name=f"by_{own}", variance=variance, loadings=self.name, mixing=(*mixing,))
            )
        return tuple(parts)

    def loadings(self, frame: Frame, rows: np.ndarray, cells: Cells) -> dict[str, Loadings]:
        table = frame.table.iloc[rows]
        covariates = self.covariates.at(table) @ self._standardising
        return {self.name: replace(self.groups.at(table), covariates=covariates)}

    @property
    def _standardising(self) -> np.ndarray:
        return self.centring / np.sqrt(self.levels)

    def check(self, cells: Cells, free: Collection[str]) -> None:
        own = cells.loadings[self.name]
        for name, variance, values in zip(
            self.names, self._variances, own.covariates.T, strict=True
        ):
            if variance in free and name != INTERCEPT:
                _check_varies(own, values, name, self.groups.column)

    def restarts(self, peak: Peak, at_short_end: bool) -> Iterator[Params]:
        """A variance of zero, or a correlation of ±1, leaves some correlations with no effect.

        Yet their signs decide whether a step off that bound would gain, so each sign is tried.
        """
        zeros, last = self._zeros(peak), len(self.names) - 2
        free = {place: name for place, name in self._correlations.items() if name in peak.sides}
        ends = {
            place: name for place, name in free.items() if _is_full(peak, name) and place[1] < last
        }
        spent = dict(sorted(ends, reverse=True))  # each row's first such column
        idle = [
            name
            for (i, j), name in free.items()
            if {i, j} & {*zeros} or min(spent.get(i, j), spent.get(j, j)) < j
        ]
        inside = {name: 0.999 * peak.params[name] for name in ends.values()}
        raised = {self._variances[i]: 0.01 * peak.scales.variance / self.levels[i] for i in zeros}
        signs = itertools.product((0.99, -0.99), repeat=len(idle))
        for values in itertools.islice(signs, _MOST_RESTARTS if idle or zeros else 0):
            changes = inside | dict(zip(idle, values, strict=True))
            # Where all are zero, so is every gradient.
            yield changes | raised if len(zeros) > 1 else changes
        if len(zeros) == 1:
            yield raised | dict.fromkeys(idle, 0.0)

    def _zeros(self, peak: Peak) -> list[int]:
        return [i for i, name in enumerate(self._variances) if peak.sides.get(name) == -1]

    def deviations(self, params: Params) -> dict[str, list[float]]:
        """Of the columns as they were given, which is what lme4 shows."""
        root = np.array([np.sqrt(p.variance) * np.array(p.mixing) for p in self.parts(params)]).T
        root = self._standardising @ root
        sds = np.linalg.norm(root, axis=1)
        unit = root / np.where(sds > 0, sds, np.nan)[:, None]
        return {
            f"{self.groups.column}: {name}": [sds[i], *(unit[:i] @ unit[i])]
            for i, name in enumerate(self.names)
        }

    def notes(self, peak: Peak) -> Iterator[str]:
        for i in (zeros := self._zeros(peak)):
            yield vanished(self.names[i], f"by {self.groups.column}")
        pairs = self._correlations.items()
        idle = [name for place, name in pairs if name in peak.sides and {*place} & {*zeros}]
        if idle:
            yield f"With a variance of zero, {listing(idle)} has no effect."
        if ends := [name for _, name in pairs if _is_full(peak, name) and name not in idle]:
            yield (
                f"{listing(f'{name} is {peak.params[name]:.3g}' for name in ends)}, which lme4 "
                f"calls a singular fit: one effect of {self.name} follows from the rest. That is "
                "common with few levels, and is no failure."
            )


def _is_full(peak: Peak, name: str) -> bool:
    """Whether a correlation was estimated as ±1, which a search in its arcsine only nears."""
    return name in peak.sides and abs(float(peak.params[name])) > 0.9999


def _root(value: Scalar) -> Scalar:
    """With a slope of zero at zero, in NumPy or JAX."""
    xp = namespace(value)
    return xp.sqrt(xp.where(value > 0, value, 1)) * (value > 0)


def _check_varies(own: Loadings, values: np.ndarray, name: str, column: str) -> None:
    if own.width < 2:
        raise InputError(
            f"Only one level of '{column}' was surveyed, so its random slope has no variance to "
            "estimate. Take it out of the formula."
        )
    in_level = np.zeros(own.width)
    in_level[own.index[:, 0]] = values
    if np.allclose(values, in_level[own.index[:, 0]], 0, 1e-12 * abs(values).max()):
        raise InputError(
            f"'{name}' never varies within a level of '{column}', so no level has a slope on it. "
            f"Write it as a term of its own, beside (1 | {column})."
        )
