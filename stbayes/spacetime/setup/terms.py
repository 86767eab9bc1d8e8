"""From a model's arguments to its terms. This is the one place that knows them by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from stbayes.errors import InputError, check_choice
from stbayes.formulas.formula import Formula
from stbayes.formulas.slopes import IN_SPACE, IN_TIME
from stbayes.geometry.mesh import Mesh
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame, Survey
from stbayes.terms.base import ModelTerm
from stbayes.terms.custom import CustomWeights
from stbayes.terms.intercepts import Intercept
from stbayes.terms.mesh_fields import AsWeights, MeshFields
from stbayes.terms.product_sum import ProductSum
from stbayes.terms.random_slopes import by_group
from stbayes.terms.slope import Covariates
from stbayes.terms.spatial_varying import SpatialVarying
from stbayes.terms.structure import Structure
from stbayes.terms.term import Term, checked_terms
from stbayes.terms.time_varying import TimeVarying
from stbayes.terms.visits import Visits

REPEATS = ("visits", "units")
# From this many rows or weights, terms that are all sparse are quicker on the sparse solver.
_MANY = 1000
# The sparse solver keeps a number for each pair of weights on each row.
_MOST_PAIRS = 50_000_000


def field_of(structure: Structure) -> ProductSum:
    """The term that covariance= chose."""
    return cast(ProductSum, structure.terms[0])


def with_field(structure: Structure, field: ProductSum | None = None, **changes: Any) -> Structure:
    field = replace(field or field_of(structure), **changes)
    return replace(structure, terms=(field, *structure.terms[1:]))


def choose_field(arguments: Mapping[str, Any], has_nugget: bool) -> ProductSum:
    choices = [arguments[name] for name in ("covariance", "space_corr", "time_corr")]
    field = ProductSum.choose(*choices, arguments["time"] is not None, arguments["anisotropy"])  # type: ignore[call-arg]
    if (repeats := arguments.get("repeats")) is not None:
        check_choice("repeats", repeats, REPEATS)
    field = replace(field, has_nugget=has_nugget, repeats=repeats)
    field = replace(field, share_range=arguments.get("share_range", True))
    return MeshFields.of(field) if arguments.get("mesh") else field


def on_mesh(structure: Structure, mesh: object, survey: Survey) -> tuple[Structure, Mesh | None]:
    """With the mesh that the user gave, or the default one for True."""
    if not isinstance(mesh, Mesh | bool | np.bool_ | None):
        raise InputError(
            f"mesh must be True or a stb.Mesh, not {type(mesh).__name__}. See stb.make_mesh."
        )
    if not mesh:
        return structure, None
    if not isinstance(mesh, Mesh):
        from stbayes.geometry.meshing import default_mesh

        frame, origin = survey.frame, survey.origin
        seen, rest = (frame.cells.take(rows) for rows in (frame.surveyed, ~frame.surveyed))
        mesh = default_mesh(seen.sites + origin, rest.sites + origin, len(seen.times))
    fields = cast(MeshFields, field_of(structure))
    return with_field(structure, fields.on(mesh, survey.origin)), mesh


def with_further_terms(
    structure: Structure, frame: Frame, formula: Formula, own: Sequence[Term] | None
) -> Structure:
    """The formula's random intercepts and varying slopes, and then the user's own terms."""
    terms: list[ModelTerm] = [Intercept.of(name, frame) for name in formula.intercepts]
    # A table with no surveyed row is refused later.
    for slopes in formula.slopes if frame.surveyed.any() else ():
        covariates = Covariates(slopes, frame)
        if slopes.kind == IN_SPACE:
            terms += [SpatialVarying.of(each, field_of(structure)) for each in covariates.each]
        elif slopes.kind == IN_TIME:
            terms += [TimeVarying.of(each, slopes.corr) for each in covariates.each]
        else:
            terms.append(by_group(covariates, Intercept.of(slopes.group, frame)))
    for term in checked_terms(own, frame.table[frame.surveyed]) if own is not None else ():
        if isinstance(term, CustomWeights) and term.term.is_smooth:
            terms.append(term.as_penalised())
        else:
            terms.append(term)
    return structure.with_terms(*terms)


def for_one_time(structure: Structure) -> Structure:
    if structure.name == "independent":
        return structure
    return with_field(structure, name="spatial", time_corr="exponential")


def with_repeats(structure: Structure, cells: Cells, has_own_scatter: bool) -> Structure:
    """Visits have a variance of their own, if any site has several."""
    if field_of(structure).repeats != "visits":
        return structure
    if not cells.has_repeats:
        return with_field(structure, repeats=None)
    return structure if has_own_scatter else structure.with_terms(Visits())


def in_quickest_form(structure: Structure, cells: Cells, solver: str) -> Structure:
    """Independent errors beside sparse terms can take the sparse solver, as a mesh does."""
    like, field = structure.like(), field_of(structure)
    if not all(part.has_precision for part in like.weighted) and isinstance(field, MeshFields):
        raise InputError(
            "A mesh cannot go with a kernel term. Write it as weights, or use no mesh."
        )
    pairs = sum(cells.loadings[part.loadings].index.shape[1] ** 2 for part in like.weighted)
    is_narrow = len(cells) * pairs <= _MOST_PAIRS
    if not is_narrow and isinstance(field, MeshFields):
        raise InputError(
            "A term's design has too many weights on each row for a mesh. If they are independent, "
            "give it is_smooth = True. Otherwise use no mesh."
        )
    if field.name != "independent" or not like.weighted:
        return structure
    widths = [cells.loadings[part.loadings].width for part in like.weighted]
    is_quicker = max(len(cells), *widths) > _MANY and all(p.has_precision for p in like.weighted)
    if solver == "mesh" or (solver == "auto" and is_quicker and is_narrow):
        return with_field(structure, AsWeights.of(field))
    return structure


def as_weights(structure: Structure) -> Structure | None:
    """In the sparse solver's form, if it has independent errors and only sparse terms."""
    field, parts = field_of(structure), structure.like().weighted
    is_sparse = field.name == "independent" and all(part.has_precision for part in parts)
    return with_field(structure, AsWeights.of(field)) if is_sparse else None
