"""A model's settings, and how one stratum's rows adapt them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stbayes.covariance.structures import REPEATS, VARIANCES, Structure
from stbayes.errors import InputError, check_choice
from stbayes.families.base import Family
from stbayes.families.registry import FAMILIES
from stbayes.formulas.formula import Formula
from stbayes.parameters import Priors
from stbayes.solvers.choice import OFFER_OF_A_MESH, SOLVERS
from stbayes.solvers.mesh.spde import Spde
from stbayes.spacetime.setup import zeros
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
    variance: str | Variance | None = None
    mesh: Spde | None = None


def choose(arguments: Mapping[str, Any], groupings: Sequence[str] = ()) -> tuple[Family, Structure]:
    """The family that a model's arguments ask for, and the structure with its parameters."""
    check_choice("family", arguments["family"], FAMILIES)
    family, is_timed = FAMILIES[arguments["family"]], arguments["time"] is not None
    covariance, space, time = (arguments[n] for n in ("covariance", "space_corr", "time_corr"))
    structure = Structure.choose(covariance, space, time, is_timed, arguments["anisotropy"])
    if (repeats := arguments.get("repeats")) is not None:
        check_choice("repeats", repeats, REPEATS)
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
        has_nugget=not (covariance == "two_field" and family.is_latent),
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


def fixed_for(settings: Settings, structure: Structure, cells: Cells) -> Mapping[str, object]:
    fixed = dict(settings.fixed)
    if not structure.on_mesh:
        return fixed
    if fixed.pop("space_smoothness", 1) != 1:
        raise InputError("A mesh's field has the smoothness 1. Take it out of fixed=.")
    # With no site surveyed twice it only repeats the nugget, at the cost of an unknown a row.
    is_idle = len(cells.sites) == len(cells) and "space_nugget" not in settings.priors
    if is_idle and "space_nugget" in structure.parameters:
        fixed.setdefault("space_nugget", 0.0)
    return fixed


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
