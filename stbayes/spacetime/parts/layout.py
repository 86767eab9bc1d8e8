"""Sites and times, prepared once for use in a user's own NumPyro model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stbayes.covariance.correlations import EXPONENTIAL, Choice
from stbayes.covariance.total import Covariance
from stbayes.errors import InputError, given_to, quoted, warn_of_idle
from stbayes.formulas.formula import Design, Formula
from stbayes.geometry.mesh import Mesh
from stbayes.inference import plates
from stbayes.parameters import check_complete, check_name
from stbayes.runtime import Array, Params, own_settings_throughout
from stbayes.solvers.choice import choose_solver
from stbayes.solvers.interface import Solver
from stbayes.solvers.scaled import ScaledSolver
from stbayes.spacetime.setup.options import idle_in_model
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.spacetime.setup.terms import (
    choose_field,
    in_quickest_form,
    on_mesh,
    with_field,
    with_further_terms,
    with_repeats,
)
from stbayes.spacetime.setup.variance import Variance
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame, Survey
from stbayes.tables import checks
from stbayes.terms.smooths import smooths_of
from stbayes.terms.structure import Structure
from stbayes.terms.term import Term

_RESPONSE = "layout_response"  # which a formula needs


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arrangement:
    structure: Structure = field(metadata={"static": True})
    cells: Cells  # every row's
    solver: Solver  # for the surveyed rows
    fixed: tuple[tuple[str, float], ...] = field(metadata={"static": True})
    variance_design: Array  # (n, r), of the log standard deviation
    penalised: Array  # the smooths' columns (n, k)

    @classmethod
    def of(
        cls,
        structure: Structure,
        frame: Frame,
        rows: np.ndarray,
        solver: type[Solver],
        fixed: Mapping[str, float],
        variance_design: np.ndarray,
    ) -> Self:
        """For these rows of a frame."""
        cells, penalised = (
            structure.cells_of(frame, rows),
            structure.penalised_at(frame.table.iloc[rows]),
        )
        built = solver.build(
            cells.take(np.flatnonzero(frame.surveyed[rows])), False, structure.like(fixed)
        )
        if structure.log_sd:
            built = ScaledSolver(built.cells, built.size, built)
        return cls(structure, cells, built, tuple(fixed.items()), variance_design, penalised)

    def gaussian(self, params: Params) -> tuple[Covariance, Array]:
        """Σ over every row, and the variances of the smooths' weights."""
        covariance, slopes = self.structure.covariance(params), self.structure.log_sd
        if slopes:
            scale = jnp.exp(self.variance_design @ jnp.array([params[name] for name in slopes]))
            covariance = replace(covariance, scale=scale)
        return covariance, jnp.asarray(self.structure.penalties(params), float)

    def checked(self, params: Params) -> Params:
        """Each is one number or, inside plates, one for each member."""
        names = self.structure.parameters
        if not isinstance(params, Mapping):
            raise InputError(f"params must be a dictionary with {quoted(names)}.")
        for name, value in params.items():
            check_name("params", name, names, f"the {self.structure.name}")
            if np.ndim(value) and not plates.fits(np.shape(value), plates.plate_shape()):
                raise InputError(
                    f"params has '{name}' of shape {np.shape(value)}, but it must be one number, "
                    "or one for each member of a plate around it. For a batch of parameters use "
                    "numpyro.plate or jax.vmap."
                )
            if not isinstance(value, jax.Array):
                for each in np.ravel(value) if np.ndim(value) else [value]:
                    names[name].check("params", each)
        for name in (name for name, value in self.fixed if value == 0 and name in params):
            if isinstance(params[name], jax.core.Tracer) or np.any(params[name]):
                raise InputError(
                    f"The model holds '{name}' at zero, so its layout has no such term. Give "
                    "params just the layout's `parameters`."
                )
        check_complete(params := {**dict(self.fixed), **params}, names)
        return {name: jnp.asarray(params[name], float) for name in names}


_Children: TypeAlias = tuple[Array, Arrangement, Array, Array]


@own_settings_throughout
@jax.tree_util.register_pytree_node_class
class SpaceTimeLayout:
    """The rows of a frame, a covariance structure and a solver for the surveyed rows.

    Build it outside the model. It is a pytree, so it may be an argument under `jax.jit`.

    Args:
        frame: One row for each site and time, surveyed or not.
        x, y, time, covariance, space_corr, time_corr, anisotropy, solver: As in `SpaceTimeModel`.
        mesh: A `Mesh`, or True for the default one, as in `SpaceTimeModel`.
        nugget: False leaves the nugget out, as for a latent field under a likelihood of your own.
        repeats: "visits" or "units", as in `SpaceTimeModel`. Repeated visits add the parameter
            `visit_var`, unless the nugget is left out.
        surveyed: True or False for each row. The default is that all were surveyed.
        terms, variance, share_range: As in `SpaceTimeModel`. Here every row has one spread unless
            `variance` is given.
        formula: Such as "~ stratum + s(depth) + (1 | vessel)". Its smooths and random terms join
            the covariance, and the rest gives `design` and `offset`. A response is not read.

    Attributes:
        parameters: The names that `params` must have.
        surveyed: The positions of the surveyed rows.
        design: The formula's fixed effects, with a row for each row of the frame.
        offset: The sum of its offsets.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        x: str,
        y: str,
        time: str | None = None,
        surveyed: ArrayLike | None = None,
        covariance: str = "product_sum",
        space_corr: Choice = EXPONENTIAL,
        time_corr: Choice = "exponential",
        anisotropy: bool = False,
        solver: str = "auto",
        mesh: Mesh | bool | None = None,
        nugget: bool = True,
        repeats: str | None = None,
        terms: Sequence[Term] | None = None,
        formula: str = "~ 1",
        variance: str | None = None,
        share_range: bool = True,
    ) -> None:
        given = given_to(SpaceTimeLayout, locals())
        structure = Structure((choose_field(locals(), bool(nugget)),))
        if structure.intrinsic:
            raise InputError(f"The {space_corr} variogram has no covariance. Choose another.")
        table = checks.as_table(frame, "frame")
        mask = np.ones(len(table), dtype=bool) if surveyed is None else np.asarray(surveyed)
        if mask.dtype != bool or mask.shape != (len(table),) or not mask.any():
            raise InputError(
                f"surveyed must hold True or False for each of the {len(table):,} rows, and at "
                "least one True, as frame['count'].notna() does."
            )
        survey = Survey(table, np.where(mask, 0, np.nan), x, y, time, repeats=repeats)
        self.surveyed: Array = np.flatnonzero(mask)
        parsed = _without_response(formula, table)
        seen = table.iloc[self.surveyed].assign(**{_RESPONSE: 0})
        design, spread = Design(parsed, seen), variance and Variance(variance, parsed, seen)
        structure = on_mesh(structure, mesh, survey)[0]
        structure = with_further_terms(structure, survey.frame, parsed, terms)
        structure = structure.with_terms(*smooths_of(design, seen))
        structure = replace(structure, log_sd=spread.names if spread else ())
        structure.check_times(survey.frame, rows := np.arange(len(table)), time)
        structure = structure.over(survey.frame.cells.take(np.flatnonzero(mask)))
        structure = with_repeats(structure, survey.frame.cells, has_own_scatter=not nugget)
        structure = in_quickest_form(structure, structure.cells_of(survey.frame, rows), solver)
        idle = idle_in_model(covariance, time, is_latent=False)
        if "nugget" not in with_field(structure, has_nugget=True).parameters and not repeats:
            idle["nugget"] = f"with covariance='{covariance}', which has no such term"
        warn_of_idle(idle, given)
        chosen = choose_solver(
            solver, structure.like(), structure.cells_of(survey.frame, rows[mask])
        )
        slopes = spread.design(table) if spread else np.zeros((len(table), 0))
        self.spec = Arrangement.of(structure, survey.frame, rows, chosen, {}, slopes)
        self.design: Array = design.extend(table)
        self.offset: Array = parsed.offset_values(table)

    @classmethod
    def of_stratum(cls, stratum: Stratum, rows: np.ndarray) -> "SpaceTimeLayout":
        """Over these rows of its frame, which include the surveyed ones."""
        stratum.require_covariance("a layout")
        frame, structure = stratum.frame, replace(stratum.structure, others=())
        table = frame.table.iloc[rows]
        fixed = {name: v for name, v in stratum.fixed.items() if name in structure.parameters}
        spec = Arrangement.of(
            structure, frame, rows, stratum.solver, fixed, stratum.variance_at(table)
        )
        mean = stratum.design.extend(table), stratum.exposure(table, np.ones(len(rows)))[1]
        return cls.tree_unflatten(None, (np.flatnonzero(frame.surveyed[rows]), spec, *mean))

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(n for n in self.spec.structure.parameters if n not in dict(self.spec.fixed))

    def __len__(self) -> int:
        return len(self.spec.cells)

    def tree_flatten(self) -> tuple[_Children, None]:
        return (self.surveyed, self.spec, self.design, self.offset), None

    @classmethod
    def tree_unflatten(cls, structure: None, children: _Children) -> "SpaceTimeLayout":
        layout = cls.__new__(cls)
        layout.surveyed, layout.spec, layout.design, layout.offset = children
        return layout


def _without_response(formula: str, table: pd.DataFrame) -> Formula:
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(f"formula must read like '~ stratum + s(depth)', not {formula!r}.")
    text = f"{_RESPONSE} ~{formula.partition('~')[2]}"
    return Formula(text, table.assign(**{_RESPONSE: 0}), mixed=True)


def check_layout(layout: object) -> None:
    if not isinstance(layout, SpaceTimeLayout):
        raise InputError(
            f"layout must be a stb.SpaceTimeLayout, not {type(layout).__name__}. Build one from "
            "the frame, outside the model."
        )
