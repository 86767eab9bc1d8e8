"""The class from which users write terms of their own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro.distributions import Distribution

from stbayes.covariance.total import Covariance
from stbayes.errors import InputError
from stbayes.inference.plates import for_each_member, shape_of
from stbayes.parameters import check_complete
from stbayes.runtime import Array, Params, float64, own_settings
from stbayes.survey.cells import Cells
from stbayes.tables import checks
from stbayes.terms.base import sample_sum
from stbayes.terms.custom import Custom, CustomKernel, CustomWeights


class Term:
    """A Gaussian effect of your own, for `SpaceTimeModel(terms=[...])`. See docs/terms.md.

    A subclass defines either `design`, with any `precision`, or else `kernel`. The effect's
    covariance is a variance, called `<name>_var`, times Z Q⁻¹ Z′ or times the kernel.

    Attributes:
        name: What summaries and messages call it.
        columns: The columns of the data that it reads.
        parameters: A prior for each further parameter. Its support gives the limits and its
            median the start, which is all that REML and ML use of it.
        is_smooth: Whether its independent weights are treated as those of `s()` are. That suits a
            few columns that are not zero on most rows.
    """

    name: str
    columns: Sequence[str] = ()
    parameters: Mapping[str, Distribution] = {}
    is_smooth: bool = False

    def design(self, rows: pd.DataFrame) -> Any:
        """Z, a NumPy or SciPy sparse matrix with a row for each row and a column for each weight.

        Each row must depend on that row alone, since any rows may be asked for.
        """
        raise NotImplementedError

    def precision(self, params: Params) -> Any:
        """Q, as a list of pairs (number, constant matrix) whose products add up to it.

        The numbers may depend on `params`, through `jax.numpy`. By default the weights are
        independent.
        """
        return None

    def kernel(self, a: Mapping[str, Array], b: Mapping[str, Array], params: Params) -> Array:
        """The correlation of two rows, from their columns' values, in `jax.numpy`.

        The arrays broadcast against each other, so write it as if for one pair of rows.
        """
        raise NotImplementedError

    @own_settings
    def sample(self, rows: pd.DataFrame, params: Params) -> Array:
        """Its effect on each row, inside a NumPyro model of your own.

        It samples standard normal scores, and records the effect at the site `name`. `params`
        needs `<name>_var` and each of `parameters`.
        """
        table = checks.as_table(rows, "rows")
        with jax.ensure_compile_time_eval():
            (term,) = checked_terms([self], table)
            loadings = {f"term {self.name}": term.at(table)}
        names = [each.name for each in term.parameters]
        check_complete(params, names)
        params = {name: params[name] for name in names}
        cells = replace(Cells.from_points(*np.zeros((3, len(table)))), loadings=loadings)
        covariance = Covariance(
            for_each_member(term.parts, dict(params), batch := shape_of(params))
        )
        return numpyro.deterministic(self.name, sample_sum("scores", covariance, cells, batch))


def columns_of(terms: Iterable[Term] | None) -> list[str]:
    """They are checked as far as can be without data."""
    if not isinstance(terms, list | tuple | None):
        raise InputError("terms must be a list, as in terms=[MyTerm()].")
    for term in terms or ():
        if not isinstance(term, Term):
            raise InputError(
                f"terms has {term!r}, but each must be an instance of a subclass of stb.Term, as "
                "in terms=[MyTerm()]. Random intercepts and smooths go in the formula."
            )
        kind = type(term)
        if not isinstance(name := getattr(term, "name", None), str) or not name:
            raise InputError(f"The term {kind.__name__} needs a name, as in name = 'district'.")
        if (kind.design is Term.design) == (kind.kernel is Term.kernel):
            raise InputError(f"The term '{name}' must define design() or kernel(), and not both.")
        if not isinstance(term.columns, list | tuple) or not term.columns:
            raise InputError(
                f"The term '{name}' must list what it reads, as in columns = ['depth']."
            )
        if not isinstance(term.parameters, Mapping):
            raise InputError(f"The term '{name}' must give its parameters as {{name: prior}}.")
    return [name for term in terms or () for name in term.columns]


@float64
def checked_terms(terms: Sequence[Term] | None, surveyed: pd.DataFrame) -> list[Custom]:
    columns_of(terms)
    forms = (CustomKernel if type(t).design is Term.design else CustomWeights for t in terms or ())
    return [form(term, surveyed) for form, term in zip(forms, terms or (), strict=True)]
