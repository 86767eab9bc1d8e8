"""A survey's evidence about its totals, for a larger NumPyro model. See docs/population.md."""

import math
from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import InputError, listing
from stbayes.inference.plates import fits, plate_shape
from stbayes.runtime import Array, own_settings
from stbayes.totals.groups import names_of
from stbayes.totals.intervals import t_value
from stbayes.totals.joint import as_matrix, needs_covariance, with_own_covariance
from stbayes.totals.results import (
    ERROR,
    EVIDENCE,
    FREEDOM,
    MOST_WITH_LEVELS,
    OWN,
    critical_value,
    is_result,
)
from stbayes.totals.separate import check_level, joined

# A total that was counted in full is given this CV, since a sampler cannot hit a point.
_LEAST_CV = 1e-3
# Below this share of the estimate, the log goes on as its tangent.
_LOWEST = 0.05


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Evidence:
    """g(T) ~ Normal(0, V) over m of the totals, with g(T) = c log(1 + (T − T̂) / c).

    T̂ and V are the totals and their covariance with each at its own level. The prior on T is then
    flat, so its posterior is its likelihood. c is T̂, or the standard error if that is more. So g
    is the log of T / T̂ in the totals' units, and keeps the peak and the curvature of N(T; T̂, V).
    """

    shape: tuple[int, ...] = field(metadata={"static": True})  # of all the totals
    used: Array  # (m,)
    estimates: Array  # T̂
    bends: Array  # 1 / c, or 0 for a total that may be negative
    whitening: Array  # W (m, m), with WW′ = V⁺
    constant: Array

    @classmethod
    def of(cls, totals: xr.Dataset) -> Self:
        totals = _checked(totals)
        like, usual = totals["estimate"], as_matrix(totals, "covariance")
        estimates, covariance = like.values.ravel(), usual
        for name, matrix in (OWN[::2], EVIDENCE):
            if name in totals:
                own, spread = totals[name].transpose(*like.dims).values, as_matrix(totals, matrix)
                is_known = np.isfinite(own := own.ravel())
                estimates = np.where(is_known, own, estimates)
                covariance = np.where(np.outer(is_known, is_known), spread, covariance)

        def flat(name: str) -> np.ndarray:
            return totals[name].broadcast_like(like).transpose(*like.dims).values.ravel()

        if ERROR in totals:  # As a fit's intervals do, it allows for estimating the parameters.
            widths = np.nan_to_num(t_value(flat(FREEDOM), 0.9) / critical_value(0.9), nan=1)
            covariance = (covariance + as_matrix(totals, ERROR) - usual) * np.outer(widths, widths)
        is_used = np.isfinite(estimates)
        if "surveyed" in totals:
            is_used &= flat("surveyed") > 0
        if not is_used.any():
            raise InputError(
                "No surveyed row lies in any of these totals, so they are all prediction and no "
                "evidence. Total over a frame that holds the surveyed sites."
            )
        if (is_vague := is_used & ~np.isfinite(np.diagonal(covariance))).any():
            raise InputError(
                f"There is no standard error for {listing(np.array(names_of(like))[is_vague])}. "
                "Leave that out with .drop_sel(), or merge it with another."
            )
        used = np.flatnonzero(is_used)
        estimates, covariance = estimates[used], covariance[np.ix_(used, used)]
        least = _LEAST_CV * np.where(estimates, abs(estimates), abs(estimates).max() or 1)
        errors = np.sqrt(np.maximum(np.diagonal(covariance), least**2))
        correlation = covariance / np.outer(errors, errors)
        np.fill_diagonal(correlation, 1)
        # A total that is the sum of others adds nothing to them.
        values, vectors = np.linalg.eigh(correlation)
        values = np.where(is_new := values > 1e-6, values, 1)
        whitening = vectors * is_new / np.sqrt(values) / errors[:, None]
        constant = np.log(values).sum() / 2 + np.log(errors).sum()
        constant += is_new.sum() * math.log(2 * math.pi) / 2
        is_amount = ((flat("observed")[used] >= 0) & (flat("estimate")[used] > -errors)).all()
        bends = is_amount / np.maximum(estimates, errors)
        return cls(like.shape, used, estimates, bends, whitening, np.asarray(constant))

    def log_density(self, abundance: Array) -> jax.Array:
        """For (..., *shape)."""
        batch = abundance.shape[: abundance.ndim - len(self.shape)]
        excess = jnp.reshape(abundance, (*batch, -1))[..., self.used] - self.estimates
        bends = jnp.where(self.bends > 0, self.bends, 1)
        share = jnp.maximum(excess * bends, _LOWEST - 1)
        logged = (jnp.log1p(share) + jnp.minimum(excess * bends + 1 - _LOWEST, 0) / _LOWEST) / bends
        scores = jnp.where(self.bends > 0, logged, excess) @ self.whitening
        return -jnp.sum(scores**2, axis=-1) / 2 - self.constant


@own_settings
def survey_likelihood(name: str, totals: xr.Dataset, abundance: ArrayLike) -> None:
    """Inside a NumPyro model, add what a survey says of its totals. It acts as `numpyro.factor`.

    Each total counts at its own level, so that no flight counts twice, and with its covariance,
    its skew and any error in detection. One that holds no surveyed row counts for nothing.

    Args:
        name: Of the site.
        totals: The result of `total`, `mean` or `design_total`, from a fit or a posterior of
            either model. It may be by time, or by time and area.
        abundance: Your model's values of those totals, shaped like `totals["estimate"]`, unsurveyed
            times included. Any axes in front are for the members of a plate.
    """
    evidence = totals if isinstance(totals, Evidence) else Evidence.of(totals)
    values, shape = jnp.asarray(abundance, float), evidence.shape
    if values.shape[values.ndim - len(shape) :] != shape:
        sizes = dict(totals["estimate"].sizes) if isinstance(totals, xr.Dataset) else shape
        raise InputError(
            f"abundance has the shape {values.shape}, but the totals have {sizes}. Give one value "
            "for each total, in that order, those of unsurveyed times included."
        )
    density, plates = evidence.log_density(values), plate_shape()
    if plates:
        # A plate repeats a factor for each of its members, as it would over the years.
        density = density if fits(density.shape, plates) else density.sum()
        density = density * (density.size / math.prod(plates))
    numpyro.factor(name, density)


def _checked(totals: xr.Dataset) -> xr.Dataset:
    check_level(totals)
    if not is_result(totals, "covariance") or "estimator" in totals.dims:
        raise InputError(
            "totals must be one result of total() or mean(), such as fit.total(), and no "
            f"comparison, ratio or table. {needs_covariance(totals)}"
        )
    if totals.attrs.get("method") == "prior":
        raise InputError("These totals are of the prior, and hold no evidence. Use fit().total().")
    dims = totals["estimate"].dims
    asked = [size for name, size in totals["covariance"].sizes.items() if name not in dims]
    if "result" in totals.attrs and len(asked) > 1 and math.prod(asked) > MOST_WITH_LEVELS:
        raise InputError(
            f"Over {MOST_WITH_LEVELS} totals borrow from each other, so a flight would count more "
            "than once. Ask total() for fewer, by merging areas or with weights= for some of them."
        )
    return with_own_covariance(joined(totals, dims))
