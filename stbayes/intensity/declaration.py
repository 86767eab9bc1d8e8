"""The intensity model, declared once in NumPyro. Fits optimise it and NUTS samples it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from stbayes.families.counts import CountFamily
from stbayes.inference.plates import Flat, plate_shape
from stbayes.intensity.parts.basis import WEIGHT_SD, basis_field, gaussian_basis
from stbayes.intensity.setup.knots import SCALES
from stbayes.intensity.setup.specification import Specification
from stbayes.parameters import RESPONSE, Priors, site_name
from stbayes.runtime import Array, Params, Scalar, bucket, namespace, pad, running_model


class Jeffreys(Flat):
    """The density exp(β/2) for a log rate, which keeps it finite when nothing was counted."""

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return value / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Declaration:
    """log λ(s) = w(s)′β + z_C(s)′γ_C + z_F(s)′γ_F, and a plot's mean is its area times λ.

    Ver Hoef and Jansen (2015), equations 3 and 5. The "effects" θ are β, γ_C and γ_F in one
    vector; the "parameters" are the ranges and any dispersion.
    """

    family: CountFamily = field(metadata={"static": True})
    parameters: tuple[str, ...] = field(metadata={"static": True})
    terms: tuple[str, ...] = field(metadata={"static": True})  # the coefficients' sites
    fixed: Mapping[str, float]
    priors: Priors  # for every effect, and the parameters that have one
    bounds: Mapping[str, Array]  # of each range
    knots: Mapping[str, Array]
    points: Array  # (n, 2)
    design: Array  # (n, p)
    log_areas: Array  # (n,)
    counts: Array  # (n,)
    included: Array  # (n,): False for padding

    def __call__(self) -> None:
        self.observe(self.sample_parameters())

    def sample_parameters(self) -> Params:
        values: dict[str, Scalar] = dict(self.fixed)
        for name in self.free:
            prior = self.priors.get(name)
            prior = prior or dist.Uniform(*self.limits(name, values), validate_args=False)
            values[name] = numpyro.sample(name, prior)
        return values

    def observe(self, values: Params) -> None:
        drawn = [numpyro.sample(name, self.priors[name]) for name in self.terms]
        log_mean = self.log_areas + jnp.stack(jnp.broadcast_arrays(*drawn), -1) @ self.design.T
        # Inside a plate, each member's values stand against all the knots or plots.
        values = {n: jnp.expand_dims(v, -1) if np.ndim(v) else v for n, v in values.items()}
        for scale in self.scales:
            site, reach = f"{scale}_weights", values[f"{scale}_range"]
            log_mean += basis_field(site, self.points, self.knots[scale], reach, self.priors[site])
        counts = self.family.distribution(log_mean, values).mask(self.included)
        numpyro.sample(RESPONSE, counts.to_event(int(bool(plate_shape()))), obs=self.counts)

    def log_densities(self, values: Params, effects: Array) -> tuple[jax.Array, jax.Array]:
        """Of the counts given the effects, and of the effects."""
        # Blocking keeps the sites out of any NumPyro model that the caller is in the middle of.
        with running_model, handlers.block():
            model = handlers.substitute(self.observe, self.sites(effects))
            trace = handlers.trace(model).get_trace(values)
        terms = {name: site["fn"].log_prob(site["value"]).sum() for name, site in trace.items()}
        return terms.pop(RESPONSE), sum(terms.values(), jnp.zeros(()))

    def limits(self, name: str, values: Params) -> tuple[Scalar, Scalar]:
        """A range's bounds. The coarse one is no shorter than the fine one."""
        low, high = self.bounds[name]
        if name == "coarse_range" and "fine_range" in values:
            low = values["fine_range"]
        return low, namespace(low, high).maximum(high, 1.05 * low)

    def matrix(self, values: Params, points: Array, design: Array) -> Array:
        """X = [W | Z_C | Z_F] (m, q) at any points."""
        bases = [gaussian_basis(points, self.knots[s], values[f"{s}_range"]) for s in self.scales]
        return namespace(design, *bases).concatenate([design, *bases], axis=1)

    def sites(self, effects: Array) -> dict[str, Array]:
        """θ (..., q) by the names of its sample sites."""
        sites = {name: effects[..., index] for index, name in enumerate(self.terms)}
        ends = len(self.terms) + np.cumsum([0, *(len(self.knots[s]) for s in self.scales)])
        for index, scale in enumerate(self.scales):
            sites[f"{scale}_weights"] = effects[..., ends[index] : ends[index + 1]]
        return sites

    @property
    def scales(self) -> list[str]:
        return [scale for scale in SCALES if scale in self.knots]

    @property
    def free(self) -> list[str]:
        """The fine range comes first, since it bounds the coarse one."""
        return [name for name in reversed(self.parameters) if name not in self.fixed]


def declare(spec: Specification, padded: bool = True) -> Declaration:
    survey, count = spec.survey, len(spec.survey.counts)
    # Padding repeats a real plot, so that it cannot overflow where no plot does.
    rows = pad(np.arange(count), bucket(count) if padded else count)
    return Declaration(
        spec.family,
        spec.parameters,
        tuple(map(site_name, spec.design.terms)),
        spec.fixed,
        {**_default_priors(spec), **spec.priors},
        spec.bounds,
        spec.knots,
        survey.centres[rows],
        spec.design.matrix[rows],
        np.log(spec.efforts)[rows],
        survey.counts[rows],
        np.arange(len(rows)) < count,
    )


def _default_priors(spec: Specification) -> Priors:
    """Flat for the intercept. The rest get Normal(0, 3²) over a covariate's typical span."""
    intercept, *slopes = map(site_name, spec.design.terms)
    priors = {name: extra.prior() for name, extra in spec.extra.items()}
    priors[intercept] = Jeffreys() if spec.is_empty else Flat()
    for site, column in zip(slopes, spec.design.matrix.T[1:], strict=True):
        span = np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std()
        priors[site] = dist.Normal(0.0, WEIGHT_SD / span, validate_args=False)
    for scale in spec.knots:
        priors[f"{scale}_weights"] = dist.Normal(0.0, WEIGHT_SD, validate_args=False)
    return priors
