"""A methods paragraph for a result, with its references."""

from typing import Any, NamedTuple

import xarray as xr

from stbayes.errors import listing
from stbayes.spacetime.estimation.plausible import is_uncertain
from stbayes.version import __version__

_HIGHAM = (
    "Higham et al. (2023). An application of spatio-temporal "
    "modeling to finite population abundance prediction."
)
_DUMELLE = (
    "Dumelle, Ver Hoef, Fuentes and Gitelman (2021). A linear mixed model formulation for "
    "spatio-temporal random processes with computational advances for the separable and "
    "product-sum covariances."
)
_VER_HOEF = (
    "Ver Hoef and Jansen (2015). Estimating abundance from counts in large data sets of "
    "irregularly spaced plots using spatial basis functions."
)
_ESTIMATED_BY = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "map": "the mode of their posterior",
    "wls": "weighted least squares on the semivariogram",
}


class Methods(NamedTuple):
    paragraph: str
    references: list[str]


def describe(result: Any, totals: xr.Dataset) -> Methods:
    is_sites = hasattr(result._spec, "strata")
    model, prediction = _sites(result, totals) if is_sites else _plots(result, totals)
    if result.method in _ESTIMATED_BY:
        estimation = f"The parameters were estimated by {_ESTIMATED_BY[result.method]}."
    else:
        chains, draws = result._sampler.shape
        how = "the No-U-Turn sampler" if result.method == "nuts" else "a Laplace approximation"
        given = result.model._arguments["priors"]
        estimation = (
            f"We took {chains * draws:,} draws from the posterior by {how} (seed "
            f"{result._sampler.seed}), with the default priors"
            + (f" except for {', '.join(map(str, given))}." if given else ".")
        )
    if fixed := result.model._arguments["fixed"]:
        estimation = f"We fixed {listing(map(str, fixed), 20)}. {estimation}".replace(
            "The par", "The other par"
        )
    paragraph = f"{model} {estimation} {prediction} The analysis used stbayes {__version__}."
    return Methods(paragraph, [_DUMELLE, _HIGHAM] if is_sites else [_VER_HOEF])


def _sites(result: Any, totals: xr.Dataset) -> tuple[str, str]:
    spec, frame = result._spec, result._spec.survey.frame
    structure = next(iter(spec.strata.values())).structure
    errors = {
        "independent": "independent errors",
        "spatial": f"{structure.space_corr} dependence in space",
    }.get(
        structure.name,
        f"a {structure.name.replace('_', '-')} covariance, {structure.space_corr} in space and "
        f"{structure.time_corr} in time (Dumelle et al. 2021)",
    )
    kind = "linear" if spec.family == "gaussian" else f"{spec.family.replace('_', ' ')}, log-link"
    model = (
        f"Of {len(frame.table):,} {'sites' if spec.survey.time is None else 'site-times'}, "
        f"{frame.surveyed.sum():,} were surveyed. We fitted the {kind} mixed model "
        f"{spec.formula.text}, with {errors}"
        + ", allowing for anisotropy" * structure.anisotropy
        + f", for each unit of {spec.area}" * (spec.area is not None)
        + f", separately for each {spec.strata_column}" * (spec.strata_column is not None)
        + "."
    )
    how, ends = "finite-population block kriging", "normal"
    if "median" in totals:
        how, ends = "the mean of predictive draws", "equal-tailed"
    known = ""
    if result.method in _ESTIMATED_BY:
        known = ", and take the covariance parameters as known"
        if any(map(is_uncertain, result._optima.values())):
            known = ", and allow for the uncertainty of the covariance parameters"
    return model, (
        f"Each total is what was counted plus a prediction of the rest by {how} (Higham et al. "
        f"2023). Intervals are {ends} at {100 * totals.attrs['level']:g}%{known}. Counts are taken "
        "as exact, so animals that observers missed are not included."
    )


def _plots(result: Any, totals: xr.Dataset) -> tuple[str, str]:
    spec, (coarse, fine) = result._spec, map(len, result.model.knots)
    model = (
        f"We modelled the counts in {len(spec.survey.counts):,} plots ({spec.formula.text}, "
        f"{spec.family.replace('_', ' ')}) as arising from an inhomogeneous point process, whose "
        f"log intensity has {coarse} coarse and {fine} fine Gaussian basis functions (Ver Hoef and "
        "Jansen 2015)."
    )
    estimator = totals.attrs.get("overdispersion", "none")
    widened = "not adjusted for overdispersion"
    if estimator != "none":
        widened = (
            f"multiplied by the {estimator} overdispersion estimate, {totals.attrs['omega']:.3g}"
        )
    ends = "equal-tailed" if "median" in totals else "on the log scale"
    return model, (
        "The total is what was counted plus the intensity's integral over the unsampled area. Its "
        f"variance was {widened}, and the {100 * totals.attrs['level']:g}% interval is {ends}. "
        "Counts are taken as exact, so animals that observers missed are not included."
    )
