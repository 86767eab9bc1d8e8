"""A model's settings, and how one stratum's rows adapt them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stbayes.covariance.total import Covariance
from stbayes.errors import InputError, check_choice
from stbayes.families.base import Family
from stbayes.families.latent import LatentFamily
from stbayes.families.registry import FAMILIES
from stbayes.formulas.formula import Design, Formula
from stbayes.geometry.mesh import Mesh
from stbayes.parameters import Priors
from stbayes.solvers.choice import OFFER_OF_A_MESH, SOLVERS
from stbayes.spacetime.setup import zeros
from stbayes.spacetime.setup.spreads import OwnSpreads, Slopes
from stbayes.spacetime.setup.terms import choose_field, field_of, for_one_time
from stbayes.spacetime.setup.variance import Variance
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.terms.product_sum import ProductSum
from stbayes.terms.smooths import smooths_of
from stbayes.terms.structure import Structure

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
    mesh: Mesh | None = None
    nugget: bool | None = None
    time: str | None = None
    positive: tuple[Formula, Structure] | None = None  # of a delta family's second part


def choose(arguments: Mapping[str, Any]) -> tuple[Family, Structure]:
    """The family that a model's arguments ask for, and the structure with its parameters."""
    check_choice("family", arguments["family"], FAMILIES)
    family = FAMILIES[arguments["family"]]
    if (nugget := arguments.get("nugget")) not in (None, True, False):
        raise InputError(f"nugget must be True or False, not {nugget!r}. A value goes in fixed=.")
    has_nugget = bool(nugget) or not (arguments["covariance"] == "two_field" and family.is_latent)
    others = tuple(each for part in family.parts.values() or [family] for each in part.parameters)
    return family, Structure((choose_field(arguments, has_nugget),), others)


def positive_formula(first: Formula, text: object, table: pd.DataFrame, family: Family) -> Formula:
    """That of a delta family's second part, which keeps the first's response and offsets."""
    if not family.parts:
        raise InputError(
            f"positive= is for a delta family's second part, which the {family.name} family lacks. "
            "Leave it out, or use family='delta_gamma'."
        )
    left, tilde, right = str(text).partition("~")
    response = first.text.partition("~")[0]
    if not tilde or left.strip() not in ("", response.strip()):
        raise InputError(f"positive must read like '~ 0 + factor(year)', not {text!r}.")
    own = Formula(f"{response}~{right}", table, mixed=True)
    if {*own.offsets} - {*first.offsets}:
        raise InputError("Put every offset in the first formula. It serves positive= too.")
    lacking = "".join(f" + {label}" for label in first.offsets if label not in own.offsets)
    return Formula(f"{response}~{right}{lacking}", table, mixed=True)


def without_the_others(own: Settings, whole: Settings, surveyed: pd.DataFrame) -> Settings:
    """One part's, without the fixed values and priors for what only the other's formula has."""

    def names(formula: Formula, structure: Structure) -> set[str]:
        design = Design(formula, surveyed)
        return {*design.terms, *structure.with_terms(*smooths_of(design, surveyed)).parameters}

    assert whole.positive
    every = names(whole.formula, whole.structure) | names(*whole.positive)
    others = every - names(own.formula, own.structure)
    fixed, priors = (
        {n: v for n, v in d.items() if n not in others} for d in (own.fixed, own.priors)
    )
    return replace(own, fixed=fixed, priors=priors)  # type: ignore[arg-type]


def structure_for(settings: Settings, times: int) -> Structure:
    """A single time fits the spatial model, unless the user has fixed all there is to know."""
    structure = settings.structure
    is_known = set(settings.fixed) >= set(structure.parameters)
    return structure if times > 1 or is_known else for_one_time(structure)


def without_variation(settings: Settings, frame: Frame, areas: np.ndarray, sites: int) -> Settings:
    """A stratum of zeros has nothing to estimate, so its errors are set by rule."""
    family, response = settings.family, settings.formula.text.partition("~")[0]
    fixed = {each.name: each.search_limits[1] for each in family.parameters}
    fixed["nugget"] = 0 if family.is_latent else zeros.variance(frame.counts, areas, sites)
    structure = Structure((ProductSum("independent"),), family.parameters)
    return Settings(Formula(f"{response}~ 1", frame.table), family, structure, "auto", fixed, {})


def fixed_for(
    settings: Settings, structure: Structure, cells: Cells, areas: np.ndarray
) -> Mapping[str, object]:
    fixed = dict(settings.fixed)
    if settings.mesh and fixed.pop("space_smoothness", 1) != 1:
        raise InputError("A mesh's field has the smoothness 1. Take it out of fixed=.")
    has_nugget = _has_nugget(settings, structure, areas)
    absent = [] if has_nugget else ["nugget"]
    # With no site surveyed twice it only repeats the nugget: on a mesh, at an unknown a row.
    if len(cells.sites) == len(cells) and (settings.mesh or not has_nugget):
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
    is_alone = [*structure.variances] == ["nugget"]
    is_acted_on = is_alone and (structure.log_sd or "total_sd" in settings.priors)
    return bool(
        is_acted_on or "shares" in settings.priors or field_of(structure).repeats == "visits"
    )


def solver_name(settings: Settings, like: Covariance, count: int) -> str:
    asked, family = settings.solver, settings.family
    if not like.has_kronecker or not family.is_latent:
        return asked
    check_choice("solver", asked, ["auto", *SOLVERS])
    if asked in ("grid", "filter"):
        raise InputError(
            f"The {asked} solver does not suit the {family.name} family, in which each "
            "count has a variance of its own. Use solver='auto'."
        )
    if not SOLVERS["diagonal"].objection(like):
        return "diagonal" if asked == "auto" else asked
    if count > MOST_COUNTS:
        raise InputError(
            f"This problem is too large for the {family.name} family: {count:,} "
            f"counts, where the limit is {MOST_COUNTS:,}. {OFFER_OF_A_MESH} Or use the "
            "gaussian family, or fit parts of the region separately with strata=."
        )
    return "dense" if asked == "auto" else asked
