"""Finite-population totals from space-time surveys.

Names are imported on first use, so that `import stbayes` and the command line start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from stbayes.errors import InputError, StbayesWarning
from stbayes.version import __version__ as __version__

if TYPE_CHECKING:
    from stbayes import datasets, priors
    from stbayes.files.reading import read_table
    from stbayes.intensity.fit import IntensityFit
    from stbayes.intensity.model import IntensityModel
    from stbayes.intensity.parts.basis import basis_field, gaussian_basis
    from stbayes.intensity.posterior import IntensityPosterior
    from stbayes.output.dependence_plots import plot_variogram
    from stbayes.output.plots import plot_totals
    from stbayes.output.saving import load
    from stbayes.spacetime.checks.comparison import compare_models
    from stbayes.spacetime.fit import SpaceTimeFit
    from stbayes.spacetime.model import SpaceTimeModel, variogram
    from stbayes.spacetime.parts.distribution import SpaceTimeNormal, latent_field
    from stbayes.spacetime.parts.layout import SpaceTimeLayout
    from stbayes.spacetime.posterior import SpaceTimePosterior
    from stbayes.studies.batch import fit_surveys
    from stbayes.studies.patterns import simulate_points
    from stbayes.studies.planning import next_sites, planned_se, sample_size
    from stbayes.studies.published import published_study
    from stbayes.studies.simulation import scenario_from, simulate, simulate_field
    from stbayes.studies.study import run_study
    from stbayes.survey.assembly import build_frame
    from stbayes.totals.compare import compare_totals
    from stbayes.totals.contrasts import difference, ratio
    from stbayes.totals.design import design_total
    from stbayes.totals.draws import total_from_draws
    from stbayes.totals.results import as_table


_HOMES = {
    "IntensityFit": "intensity.fit",
    "IntensityModel": "intensity.model",
    "IntensityPosterior": "intensity.posterior",
    "SpaceTimeFit": "spacetime.fit",
    "SpaceTimeLayout": "spacetime.parts.layout",
    "SpaceTimeModel": "spacetime.model",
    "SpaceTimeNormal": "spacetime.parts.distribution",
    "SpaceTimePosterior": "spacetime.posterior",
    "as_table": "totals.results",
    "basis_field": "intensity.parts.basis",
    "build_frame": "survey.assembly",
    "compare_models": "spacetime.checks.comparison",
    "compare_totals": "totals.compare",
    "design_total": "totals.design",
    "difference": "totals.contrasts",
    "fit_surveys": "studies.batch",
    "gaussian_basis": "intensity.parts.basis",
    "latent_field": "spacetime.parts.distribution",
    "load": "output.saving",
    "next_sites": "studies.planning",
    "planned_se": "studies.planning",
    "plot_totals": "output.plots",
    "plot_variogram": "output.dependence_plots",
    "published_study": "studies.published",
    "ratio": "totals.contrasts",
    "read_table": "files.reading",
    "run_study": "studies.study",
    "sample_size": "studies.planning",
    "scenario_from": "studies.simulation",
    "simulate": "studies.simulation",
    "simulate_field": "studies.simulation",
    "simulate_points": "studies.patterns",
    "total_from_draws": "totals.draws",
    "variogram": "spacetime.model",
}

__all__ = [
    "InputError",
    "IntensityFit",
    "IntensityModel",
    "IntensityPosterior",
    "SpaceTimeFit",
    "SpaceTimeLayout",
    "SpaceTimeModel",
    "SpaceTimeNormal",
    "SpaceTimePosterior",
    "StbayesWarning",
    "as_table",
    "basis_field",
    "build_frame",
    "compare_models",
    "compare_totals",
    "datasets",
    "design_total",
    "difference",
    "fit_surveys",
    "gaussian_basis",
    "latent_field",
    "load",
    "next_sites",
    "planned_se",
    "plot_totals",
    "plot_variogram",
    "priors",
    "published_study",
    "ratio",
    "read_table",
    "run_study",
    "sample_size",
    "scenario_from",
    "simulate",
    "simulate_field",
    "simulate_points",
    "total_from_draws",
    "variogram",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"stbayes.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"stbayes.{name}")
    raise AttributeError(f"module 'stbayes' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
