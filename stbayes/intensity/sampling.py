"""Draws of the parameters and the effects, and the surfaces that they give."""

import math
from collections.abc import Iterator

import numpy as np

from stbayes.effects.whitening import Whitened
from stbayes.inference import prior
from stbayes.inference.sampling import Draws, Sampler, draw_posterior
from stbayes.inference.target import Target
from stbayes.intensity.declaration import declare
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.setup.specification import Specification
from stbayes.progress import Advance
from stbayes.runtime import Params, serial_blas


class ParameterDraws:
    """Arrays of draws here have one leading axis, which runs through the chains in turn."""

    def __init__(self, spec: Specification, draws: Draws, optimum: Optimum | None) -> None:
        self.spec, self.draws = spec, draws
        self.declaration = optimum.for_users if optimum else declare(spec, 1.0, padded=False)
        self.effects, known = draws.nodes["effects"], spec.fixed | draws.nodes
        self.size, self.sites = len(self.effects), self.declaration.sites(self.effects)
        self.params = {name: np.resize(known[name], self.size) for name in spec.parameters}
        self.medians = {name: float(np.median(values)) for name, values in self.params.items()}
        self.own_params = {name: self.params[name][:, None] for name in spec.extra}

    def each(self, thin: bool = False) -> Iterator[tuple[Params, np.ndarray]]:
        """The values and the effects. Maps and fitted values need only some hundreds of draws."""
        for draw in range(0, self.size, math.ceil(self.size / 500) if thin else 1):
            yield {name: draws[draw] for name, draws in self.params.items()}, self.effects[draw]

    def at_plots(self, thin: bool = False) -> Iterator[np.ndarray]:
        """The log of each plot's mean, at each draw in turn."""
        declaration, features = self.declaration, self.declaration.features
        for values, effects in self.each(thin):
            sites = declaration.sites(effects)
            surface = declaration.log_areas + declaration.design @ effects[: len(self.spec.terms)]
            for term in self.spec.structure.dense:
                surface += term.times(features[term.name], values, sites[term.site])
            yield np.asarray(surface)


def sample(optimum: Optimum, sampler: Sampler, advance: Advance) -> ParameterDraws:
    spec = optimum.spec
    if sampler.method == "prior":
        return ParameterDraws(spec, _from_prior(optimum, sampler), optimum)
    target = Target(Whitened.around(optimum.declaration, optimum.values, optimum.effects), {})
    start: Params = {**optimum.interior_values, "scores": np.zeros(spec.size)}
    seed = np.random.SeedSequence(sampler.entropy)
    with serial_blas():
        draws = draw_posterior(target, [start], sampler, seed, True, advance, resample=True)
    return ParameterDraws(spec, draws, optimum)


def _from_prior(optimum: Optimum, sampler: Sampler) -> Draws:
    declaration, size = optimum.for_users, math.prod(sampler.shape)
    keys = np.random.SeedSequence([*sampler.entropy, 2]).generate_state(2 * size).reshape(-1, 2)
    fitted = declaration.sites(optimum.effects)
    drawn = prior.draw(declaration, fitted, keys)
    effects = np.column_stack([drawn[site] for site in fitted])
    return Draws({name: drawn[name] for name in declaration.free} | {"effects": effects}, size)
