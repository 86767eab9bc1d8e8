"""A term on one of two linear predictors. Its parameters have that part's name after their own."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpyro import handlers

from stbayes.covariance.kronecker import Kronecker
from stbayes.covariance.parts import Part
from stbayes.parameters import Parameter, Scales
from stbayes.runtime import Array, Params, Scalar
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings
from stbayes.tables.checks import Column
from stbayes.terms.base import ModelTerm, Peak
from stbayes.terms.dense import Penalised

T = TypeVar("T")
# The two parts have one anisotropy, as in sdmTMB.
SHARED = ("space_angle", "space_ratio")


def tagged(name: str, part: str) -> str:
    return name if name in SHARED else f"{name} ({part})"


def with_tags(values: Mapping[str, T], part: str, but: Collection[str] = ()) -> dict[str, T]:
    return {name if name in but else tagged(name, part): each for name, each in values.items()}


def untagged(names: Iterable[str], part: str) -> dict[str, str]:
    """The own names of those that are this part's."""
    found = {name: name.removesuffix(f" ({part})") for name in names}
    return {name: own for name, own in found.items() if own != name or name in SHARED}


def of_part(term: ModelTerm, part: str, predictor: int) -> ModelTerm:
    if isinstance(term, Penalised):
        own = {"name": tagged(term.name, part), "suffix": tagged("", part), "predictor": predictor}
        return replace(term, straight=tuple(tagged(n, part) for n in term.straight), **own)  # type: ignore[arg-type]
    return OfPart(term, part, predictor)


@dataclass(frozen=True)
class OfPart(ModelTerm):
    """It wraps a term that is already set up for the surveyed cells."""

    term: ModelTerm
    part: str
    predictor: int

    def __post_init__(self) -> None:
        kept = ("columns", "signature", "starts", "is_first_order")
        vars(self).update({name: getattr(self.term, name) for name in kept})
        vars(self)["name"] = self.term.name
        for name in ("summary", "methods"):
            text = getattr(self.term, name)
            vars(self)[name] = text and f"{text}, in the {self.part} part"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = (
            each for each in self.term.parameters if not self.predictor or each.name not in SHARED
        )
        return tuple(replace(each, name=tagged(each.name, self.part)) for each in own)

    def parts(self, params: Params) -> tuple[Part, ...]:
        return tuple(
            replace(p, predictor=self.predictor) for p in self.term.parts(self._own(params))
        )

    def sample(self, cells: Cells, params: Params, white: bool = True) -> Array:
        return handlers.scope(self.term.sample, self.part)(cells, self._own(params), white)

    def loadings(self, frame: Frame, rows: np.ndarray, cells: Cells) -> dict[str, Loadings]:
        return self.term.loadings(frame, rows, cells)

    def reaches(self, sites: np.ndarray) -> np.ndarray:
        return self.term.reaches(sites)

    def check_times(self, frame: Frame, rows: np.ndarray, column: Column) -> None:
        self.term.check_times(frame, rows, column)

    def coupled(self, free: Collection[str], pooled: Collection[str]) -> tuple[str, ...]:
        own = (untagged(names, self.part).values() for names in (free, pooled))
        return tuple(tagged(name, self.part) for name in self.term.coupled(*own))

    def decay(self, name: str, params: Params, scales: Scales) -> Scalar:
        own = untagged([name], self.part)[name]
        return self.term.decay(own, self._own(params), self._scales(scales))

    def adjusted(self, start: Params, scales: Scales) -> Params:
        return with_tags(self.term.adjusted(self._own(start), self._scales(scales)), self.part)

    def restarts(self, peak: Peak, at_short_end: bool) -> Iterator[Params]:
        for changes in self.term.restarts(self._peak(peak), at_short_end):
            if not (self.predictor and changes.keys() <= {*SHARED}):
                yield with_tags(changes, self.part)

    def is_unresolved(self, params: Params, scales: Scales) -> bool:
        return self.term.is_unresolved(self._own(params), self._scales(scales))

    def notes(self, peak: Peak) -> Iterator[str]:
        return self._said(self.term.notes(self._peak(peak)))

    def doubts(self, params: Params, scales: Scales) -> Iterator[str]:
        return self._said(self.term.doubts(self._own(params), self._scales(scales)))

    def derived(self, params: Params) -> dict[str, float]:
        return with_tags(self.term.derived(self._own(params)), self.part)

    def deviations(self, params: Params) -> dict[str, list[float]]:
        return with_tags(self.term.deviations(self._own(params)), self.part)

    def stationary(self, params: Params) -> Kronecker | None:
        return self.term.stationary(self._own(params))

    def forecast_variance(self, params: Params, seen: np.ndarray, time: float) -> float:
        return self.term.forecast_variance(self._own(params), seen, time)

    def forecast_scale(self, cells: Cells) -> np.ndarray:
        return self.term.forecast_scale(cells)

    def _own(self, values: Mapping[str, T]) -> dict[str, T]:
        return {own: values[name] for name, own in untagged(values, self.part).items()}

    def _scales(self, scales: Scales) -> Scales:
        return scales._replace(first=self._own(scales.first), units=self._own(scales.units))

    def _peak(self, peak: Peak) -> Peak:
        found = (peak.params, peak.position, peak.curvature)
        return Peak(*map(self._own, found), self._own(peak.sides), self._scales(peak.scales))  # type: ignore[call-arg,arg-type]

    def _said(self, messages: Iterable[str]) -> Iterator[str]:
        return (f"In the {self.part} part: {each}" for each in messages)
