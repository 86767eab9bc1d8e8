"""Draws of the parameters and the effects, and the surfaces that they give."""

import math
from collections.abc import Iterator

import numpy as np

from stbayes.effects.whitening import Whitened
from stbayes.inference.sampling import Draws, Sampler, draw_posterior
from stbayes.inference.target import Target
from stbayes.intensity.declaration import declare
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.setup.specification import Specification
from stbayes.progress import Advance
from stbayes.runtime import Params, serial_blas


class ParameterDraws:
    """Arrays of draws here have one leading axis, which runs through the chains in turn."""

    def __init__(self, spec: Specification, draws: Draws) -> None:
        self.spec, self.draws, self.declaration = spec, draws, declare(spec, padded=False)
        self.effects, known = draws.nodes["effects"], spec.fixed | draws.nodes
        self.size, self.sites = len(self.effects), self.declaration.sites(self.effects)
        self.params = {name: np.resize(known[name], self.size) for name in spec.parameters}
        self.medians = {name: float(np.median(values)) for name, values in self.params.items()}
        self.own_params = {name: self.params[name][:, None] for name in spec.extra}

    def surfaces(
        self, points: np.ndarray, design: np.ndarray, thin: bool = False
    ) -> Iterator[np.ndarray]:
        """log λ (m,) at each draw in turn. Maps and fitted values need only some hundreds."""
        design, features = self.spec.features(points, design)
        for draw in range(0, self.size, math.ceil(self.size / 500) if thin else 1):
            surface = design @ self.effects[draw, : design.shape[1]]
            values = {name: draws[draw] for name, draws in self.params.items()}
            for term in self.spec.structure.dense:
                surface += term.design(features[term.name], values) @ self.sites[term.site][draw]
            yield surface

    def mean_intensity(self, points: np.ndarray, design: np.ndarray) -> np.ndarray:
        mean = np.zeros(len(points))
        for count, surface in enumerate(self.surfaces(points, design, thin=True), 1):
            mean += (np.exp(surface) - mean) / count
        return mean


def sample(spec: Specification, sampler: Sampler, advance: Advance) -> ParameterDraws:
    optimum = Optimum(spec, "map")
    target = Target(Whitened.around(optimum.declaration, optimum.values, optimum.effects), {})
    start: Params = {**optimum.interior_values, "scores": np.zeros(spec.size)}
    seed = np.random.SeedSequence(sampler.entropy)
    with serial_blas():
        draws = draw_posterior(target, [start], sampler, seed, True, advance, resample=True)
    return ParameterDraws(spec, draws)
