"""A `Preconditioned` model as a part of a user's own, which gives the means over a frame."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from stbayes.errors import InputError
from stbayes.parameters import site_name
from stbayes.runtime import Array, float64, in_float64, own_settings, serial_blas
from stbayes.spacetime.estimation.unknowns import system_of
from stbayes.spacetime.sampling.integrated import Integrated
from stbayes.spacetime.sampling.preconditioned import Design, Preconditioned
from stbayes.spacetime.sampling.preconditioner import design_at, preconditioned
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.frame import Frame
from stbayes.tables import checks


class _Piece(NamedTuple):
    """One stratum, or one part of a delta family, at its rows of the frame."""

    model: Preconditioned
    design: Design
    of_solved: Array  # ∂η / ∂`Effects.solved`
    of_sites: dict[str, Array]  # the columns of the coefficients that have priors
    offset: Array
    log_areas: Array
    variance_design: Array

    def __call__(self) -> Array:
        declaration, effects = self.model.declaration, self.model()
        for name in declaration.free:
            numpyro.deterministic(name, effects.values[name])
        params, family = {**declaration.fixed, **effects.values}, declaration.family
        slopes = jnp.array([params[name] for name in declaration.structure.log_sd], float)
        scale = jnp.exp(self.variance_design @ slopes)
        surface = self.offset + self.of_solved @ effects.solved
        surface += sum(column * params[name] for name, column in self.of_sites.items())
        surface += scale * self.model.field(effects, self.design).reshape(-1, len(scale)).sum(
            axis=0
        )
        if family.link_name != "log":
            return family.given(surface, self.log_areas, params).mean
        own = declaration.structure.covariance(params).diagonal * scale**2
        return jnp.exp(surface + self.log_areas + own / 2)


@float64
def for_users(spec: Specification, table: checks.Table | None) -> Callable[[], jax.Array]:
    frame, pieces = spec.locate(table, "frame"), {}
    for label, rows in spec.split(frame.table, np.arange(len(frame.table))):
        with spec.naming(label), serial_blas():
            pieces[label] = rows, _piece(spec, spec.strata[label], frame, rows)
    count = len(frame.table if table is None else checks.as_table(table, "frame"))
    shape = (count,) if count == len(frame.table) else (-1, count)

    @own_settings
    def survey() -> jax.Array:
        if not in_float64():
            raise InputError("This needs double precision. Call numpyro.enable_x64() first.")
        means = jnp.ones(len(frame.table))  # A delta family's two parts multiply.
        for label, (rows, piece) in pieces.items():
            # As constants, XLA would spend minutes folding their arrays.
            piece = jax.lax.optimization_barrier(jax.tree.map(jnp.asarray, piece))
            own = piece() if label is None else handlers.scope(piece, str(label))()
            means = means * own if len(rows) == len(means) else means.at[rows].multiply(own)
        return means.reshape(shape)

    return survey


def _piece(spec: Specification, stratum: Stratum, frame: Frame, rows: np.ndarray) -> _Piece:
    if not (stratum.family.is_latent and stratum.solver.is_sparse):
        raise InputError(
            "preconditioned() is for counts, catches and the like on a mesh. Give the model "
            "mesh=True, or use its numpyro_model or its layout."
        )
    stratum.check_estimable(with_priors=True)
    table, cells = frame.table.iloc[rows], stratum.structure.cells_of(frame, rows)
    if (is_new := ~np.isin(cells.times, stratum.cells.times)[cells.time_index]).any():
        raise InputError(
            f"The frame has times with no survey, on {checks.name_rows(table, is_new)}. Leave "
            "those out, and let your own model carry the stock between the surveys."
        )
    model, design = preconditioned(Integrated(stratum)), stratum.matrix_at(table)
    mean = stratum.mean_for(model.declaration.coefficients)
    count, (areas, offset) = len(model.solved.mean), stratum.exposure(table, spec.areas(table))
    sites = model.declaration.coefficients
    at_zero = mean.coefficients(np.zeros(count), dict.fromkeys(sites, 0.0))
    return _Piece(
        model,
        design_at(system_of(model.declaration.solver), cells),
        design @ mean.changes(np.eye(count)).T,
        {
            site_name(t): x
            for t, x in zip(mean.terms, design.T, strict=False)
            if site_name(t) in sites
        },
        offset + design @ at_zero,
        np.log(areas),
        stratum.variance_at(table),
    )
