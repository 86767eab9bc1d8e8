"""Sites and times, prepared once for use in a user's own NumPyro model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from stbayes.covariance.kronecker import Covariance
from stbayes.covariance.parameters import check_name, check_steps, check_values
from stbayes.covariance.structures import Structure
from stbayes.errors import InputError, quoted
from stbayes.solvers.choice import choose_solver
from stbayes.survey.frame import Survey
from stbayes.tables import checks


@jax.tree_util.register_pytree_node_class
class SpaceTimeLayout:
    """The rows of a frame, a covariance structure and a solver for the surveyed rows.

    Build it outside the model. It is a pytree, so it may be an argument under `jax.jit`.

    Args:
        frame: One row for each site and time, surveyed or not.
        x, y, time, covariance, space_corr, time_corr, anisotropy, solver: As in `SpaceTimeModel`.
        surveyed: True or False for each row. The default is that all were surveyed.

    Attributes:
        parameters: The names that `params` must have.
        surveyed: The positions of the surveyed rows.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        x: str,
        y: str,
        time: str | None = None,
        surveyed: Any = None,
        covariance: str = "product_sum",
        space_corr: Any = "exponential",
        time_corr: Any = "exponential",
        anisotropy: bool = False,
        solver: str = "auto",
    ) -> None:
        self._structure = Structure.choose(
            covariance, space_corr, time_corr, time is not None, anisotropy
        )
        if self._structure.is_intrinsic:
            raise InputError(f"The {space_corr} variogram has no covariance. Choose another.")
        table = checks.as_table(frame, "frame")
        mask = np.ones(len(table), dtype=bool) if surveyed is None else np.asarray(surveyed)
        if mask.dtype != bool or mask.shape != (len(table),) or not mask.any():
            raise InputError(
                f"surveyed must hold True or False for each of the {len(table):,} rows, and at "
                "least one True, as frame['count'].notna() does."
            )
        located = Survey(table, np.where(mask, 0, np.nan), x, y, time).frame
        check_steps(self._structure, located, np.arange(len(table)), time)
        self.surveyed, self._cells = np.flatnonzero(mask), located.cells
        seen = located.cells.take(self.surveyed)
        self._solver = choose_solver(solver, self._structure, seen).build(seen, padded=False)

    @property
    def parameters(self) -> tuple[str, ...]:
        return self._structure.parameters

    def __len__(self) -> int:
        return len(self._cells)

    def _covariance(self, params: Mapping[str, Any]) -> Covariance:
        if not isinstance(params, Mapping):
            raise InputError(f"params must be a dictionary with {quoted(self.parameters)}.")
        for name, value in params.items():
            check_name("params", name, self.parameters, self._structure)
            if np.shape(value) != ():
                raise InputError(
                    f"params has '{name}' of shape {np.shape(value)}, but it must be one number. "
                    "For a batch of parameters use jax.vmap or a loop."
                )
            if not isinstance(value, jax.Array):
                check_values("params", {name: value}, self._structure)
        if missing := [name for name in self.parameters if name not in params]:
            raise InputError(f"params lacks {quoted(missing)}.")
        return self._structure.covariance(
            {n: jnp.asarray(params[n], float) for n in self.parameters}
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], Structure]:
        return (self.surveyed, self._cells, self._solver), self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, children: tuple[Any, ...]) -> "SpaceTimeLayout":
        layout = cls.__new__(cls)
        layout._structure = structure
        layout.surveyed, layout._cells, layout._solver = children
        return layout


def check_layout(layout: Any) -> None:
    if not isinstance(layout, SpaceTimeLayout):
        raise InputError(
            f"layout must be a stb.SpaceTimeLayout, not {type(layout).__name__}. Build one from "
            "the frame, outside the model."
        )
