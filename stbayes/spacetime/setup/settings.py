"""A model's settings, and how one stratum's rows adapt them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stbayes.covariance.structures import REPEATS, VARIANCES, Structure
from stbayes.errors import InputError, check_choice
from stbayes.families.base import Family
from stbayes.families.latent import LatentFamily
from stbayes.families.registry import FAMILIES
from stbayes.formulas.formula import Formula
from stbayes.parameters import Priors
from stbayes.solvers.choice import OFFER_OF_A_MESH, SOLVERS
from stbayes.solvers.mesh.spde import Spde
from stbayes.spacetime.setup import zeros
from stbayes.spacetime.setup.spreads import OwnSpreads, Slopes
from stbayes.spacetime.setup.variance import Variance
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame

# A latent family's fit factorises a dense matrix several times a step. This many take minutes.
MOST_COUNTS = 3000


@dataclass(frozen=True)
class Settings:
    formula: Formula
    family: Family
    structure: Structure
    solver: str
    fixed: Mapping[str, object]
    priors: Priors
    variance: str | Variance | OwnSpreads | Slopes | None = None
    mesh: Spde | None = None
    nugget: bool | None = None
    time: str | None = None


def choose(arguments: Mapping[str, Any], groupings: Sequence[str] = ()) -> tuple[Family, Structure]:
    """The family that a model's arguments ask for, and the structure with its parameters."""
    check_choice("family", arguments["family"], FAMILIES)
    family, is_timed = FAMILIES[arguments["family"]], arguments["time"] is not None
    covariance, space, time = (arguments[n] for n in ("covariance", "space_corr", "time_corr"))
    structure = Structure.choose(covariance, space, time, is_timed, arguments["anisotropy"])
    if (repeats := arguments.get("repeats")) is not None:
        check_choice("repeats", repeats, REPEATS)
    if (nugget := arguments.get("nugget")) not in (None, True, False):
        raise InputError(f"nugget must be True or False, not {nugget!r}. A value goes in fixed=.")
    for name in groupings:
        if f"{name}_var" in (*VARIANCES, "visit_var"):
            raise InputError(
                f"The variance of (1 | {name}) would be called '{name}_var', as another parameter "
                "is. Rename the column."
            )
    structure = replace(
        structure,
        others=tuple(
            each for part in family.parts.values() or [family] for each in part.parameters
        ),
        has_nugget=bool(nugget) or not (covariance == "two_field" and family.is_latent),
        effects=tuple(f"{name}_var" for name in groupings),
        repeats=repeats,
    )
    return family, structure.with_mesh() if arguments.get("mesh") else structure


def structure_for(settings: Settings, times: int) -> Structure:
    """A single time fits the spatial model, unless the user has fixed all there is to know."""
    structure = settings.structure
    if times > 1 or structure.name == "independent":
        return structure
    if set(settings.fixed) >= set(structure.parameters):
        return structure
    return replace(structure, name="spatial", time_corr="exponential")


def without_variation(settings: Settings, frame: Frame, areas: np.ndarray, sites: int) -> Settings:
    """A stratum of zeros has nothing to estimate, so its errors are set by rule."""
    family, response = settings.family, settings.formula.text.partition("~")[0]
    fixed = {each.name: each.search_limits[1] for each in family.parameters}
    fixed["nugget"] = 0 if family.is_latent else zeros.variance(frame.counts, areas, sites)
    structure = Structure("independent", others=family.parameters)
    return Settings(Formula(f"{response}~ 1", frame.table), family, structure, "auto", fixed, {})


def fixed_for(
    settings: Settings, structure: Structure, cells: Cells, areas: np.ndarray
) -> Mapping[str, object]:
    fixed = dict(settings.fixed)
    if structure.on_mesh and fixed.pop("space_smoothness", 1) != 1:
        raise InputError("A mesh's field has the smoothness 1. Take it out of fixed=.")
    has_nugget = _has_nugget(settings, structure, areas)
    absent = [] if has_nugget else ["nugget"]
    # With no site surveyed twice it only repeats the nugget: on a mesh, at an unknown a row.
    if len(cells.sites) == len(cells) and (structure.on_mesh or not has_nugget):
        absent.append("space_nugget")
    for name in absent:
        if name in structure.parameters and name not in settings.priors:
            fixed.setdefault(name, 0.0)
    return fixed


def _has_nugget(settings: Settings, structure: Structure, areas: np.ndarray) -> bool:
    """A latent family's is left out if it needs none, unless the user's settings act on it."""
    if settings.nugget is not None:
        return settings.nugget
    if not isinstance(family := settings.family, LatentFamily) or family.needs_nugget(areas):
        return True
    is_alone = structure.variances == ("nugget",)
    is_acted_on = is_alone and (structure.log_sd or "total_sd" in settings.priors)
    return bool(is_acted_on or "shares" in settings.priors or structure.repeats == "visits")


def solver_name(settings: Settings, structure: Structure, count: int) -> str:
    asked, family = settings.solver, settings.family
    if structure.on_mesh or not family.is_latent:
        return asked
    check_choice("solver", asked, ["auto", *SOLVERS])
    if asked in ("grid", "filter"):
        raise InputError(
            f"The {asked} solver does not suit the {family.name} family, in which each "
            "count has a variance of its own. Use solver='auto'."
        )
    if not SOLVERS["diagonal"].objection(structure):
        return "diagonal" if asked == "auto" else asked
    if count > MOST_COUNTS:
        raise InputError(
            f"This problem is too large for the {family.name} family: {count:,} "
            f"counts, where the limit is {MOST_COUNTS:,}. {OFFER_OF_A_MESH} Or use the "
            "gaussian family, or fit parts of the region separately with strata=."
        )
    return "dense" if asked == "auto" else asked
