"""What the posteriors of both models share: diagnostics of totals, and the export to ArviZ.

The result of `sample("prior")` is one too, with the method "prior".
"""

import abc
import contextlib
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from stbayes.errors import InputError, listing, unheard, warn
from stbayes.inference import diagnostics, export, prior
from stbayes.inference.deferred import deferred
from stbayes.inference.mixing import Mixing, left_out_scores, monte_carlo_error, untied
from stbayes.inference.plates import CannotDrawError
from stbayes.inference.sampling import Sampler
from stbayes.output.contents import NOTE, PASSED, Verdict
from stbayes.output.report import provenance, verdicts
from stbayes.output.tables import diagnostics_table, how_sampled
from stbayes.output.text import Text, with_notes
from stbayes.parameters import site_name
from stbayes.result import Result, Spec
from stbayes.runtime import float64, own_settings_throughout
from stbayes.totals.groups import names_of
from stbayes.totals.results import is_result

_OVER = ("chain", "draw")
# Beyond this many totals, they are diagnosed only when that is asked for.
_MOST_DIAGNOSED = 200


class Pointwise(NamedTuple):
    """(draws, surveyed rows), on the scale of the counts."""

    log_likelihood: np.ndarray
    replicates: np.ndarray  # each from the distribution that its log-likelihood is of


@own_settings_throughout
class Posterior(Result[Spec]):
    _sampler: Sampler

    @property
    @abc.abstractmethod
    def draws(self) -> xr.Dataset: ...

    @property
    def coefficients(self) -> xr.Dataset:
        """The mean (`estimate`) and standard deviation (`se`) of the `draws`, over `term`."""
        draws = self.draws["coefficients"]
        mean, sd = draws.mean(_OVER, skipna=False), draws.std(_OVER, ddof=1, skipna=False)
        return xr.Dataset({"estimate": mean, "se": sd})

    def summary(self, totals: xr.Dataset | None = None) -> Text:
        """The model, its posterior, and the `diagnostics` of these totals or the default ones."""
        sections = self._sections(how_sampled(self._sampler, self.converged))
        totals = self._usual_totals if totals is None else self._own(totals)
        if totals is not None and totals["estimate"].size <= _MOST_DIAGNOSED:
            sections.append(diagnostics_table(totals, self.diagnostics(totals)))
        return with_notes(sections, self._notes_with(totals))

    @property
    def notes(self) -> list[str]:
        """In plain words: the warnings, anything wrong with the draws, and what leans on priors."""
        return self._notes_with(self._usual_totals)

    def diagnostics(self, totals: xr.Dataset | None = None) -> xr.Dataset:
        """How far the draws of each total can be trusted.

        Args:
            totals: This posterior's totals or means, if not the default ones. A difference or a
                ratio of them will do too.

        Returns:
            `mcse`, the Monte Carlo error of the estimate; for NUTS, `r_hat`, `ess_bulk` and
            `ess_tail`; and `prior_sensitivity`. That is the most that an end of the 90% interval
            moves, in standard errors, if the priors are shifted by one standard deviation.
        """
        totals = self._own(self.total() if totals is None else totals)
        like, draws = totals["estimate"], _by_total(totals)
        found = {"mcse": np.array([monte_carlo_error(each) for each in draws])}
        if self.method == "nuts":
            found |= zip(Mixing._fields, np.transpose([*map(Mixing.of, draws)]), strict=True)
        if (moves := self._moves(totals)) is not None:
            found["prior_sensitivity"] = np.linalg.norm(
                [np.zeros(like.size), *moves.values()], axis=0
            )
        variables = {name: (like.dims, each.reshape(like.shape)) for name, each in found.items()}
        return xr.Dataset(variables, like.coords, {"quantity": "diagnostics"})

    @float64
    def to_arviz(self, totals: xr.Dataset | None = None) -> Any:
        """Everything for ArviZ: an `InferenceData` for 0.23, and a `DataTree` for 1.x.

        The costly groups are worked out when they are first read. See docs/bayesian.md.

        Args:
            totals: This result's totals or means, if not the default ones. Their draws join those
                of the parameters as `total`.
        """
        is_usual, observed = totals is None, self._observed
        totals = self._usual_totals if totals is None else self._own(totals)
        self._sampler.check_memory(3 * observed.size)
        name = export.netcdf_name(observed.name, ["row"])
        blank = np.broadcast_to(0.0, (*self._sampler.shape, observed.size))
        rows = xr.DataArray(
            blank, {**self._sampler.coords, "row": observed["row"]}, (*_OVER, "row")
        )

        counts = rows
        # ArviZ knows counts by their type.
        if is_whole := self._tie == 1 and (observed % 1 == 0).all():
            observed = observed.astype(np.int64)
            counts = rows.copy(deep=False, data=np.broadcast_to(np.int64(0), rows.shape))

        def over_rows(owner: Any, attribute: str, index: int) -> xr.Dataset:
            def compute() -> np.ndarray:
                found = owner._sampler.in_chains(getattr(owner, attribute)[index])  # noqa: SLF001
                if not index:
                    return untied(found)
                return np.minimum(found, 2.0**62) if is_whole else found

            return xr.Dataset({name: deferred(compute, counts if index else rows)})

        groups = {
            "observed_data": observed.assign_attrs(long_name=observed.name).to_dataset(name=name)
        }
        if (before := self._prior) is None:
            warn(
                "A prior cannot be sampled, so the prior and prior predictive groups are left out."
            )
        else:
            groups["prior_predictive"] = over_rows(before, "_pointwise", 1)
            groups["prior"] = _without_held(before.draws)
            if totals is not None and (is_usual or before is self):
                drawn = totals["draws"]
                if before is not self:
                    drawn = deferred(unheard()(lambda: before.total()["draws"].values), drawn)
                groups["prior"] = _with_total(groups["prior"], drawn)
        if before is not self:
            self._warn_of_pointwise()
            draws = self.draws.assign_attrs(method=self.method)
            groups["posterior"] = draws if totals is None else _with_total(draws, totals["draws"])
            groups["log_prior"] = self._log_prior
            groups["log_likelihood"] = over_rows(self, "_pointwise", 0)
            groups["posterior_predictive"] = over_rows(self, "_pointwise", 1)
            if found := {n: self._sampler.label(v.ravel()) for n, v in self._statistics.items()}:
                groups["sample_stats"] = xr.Dataset(found)
            if self._tie:
                export.break_ties(groups, name, self._tie, self._sampler.entropy)
        return export.to_arviz(groups)

    def __repr__(self) -> str:
        formula = self.model.arguments["formula"]
        state = "" if self.converged else ", WITH WARNINGS"
        return f"<{type(self).__name__} '{formula}' by {self._sampler.name}{state}>"

    @property
    def _soundness(self) -> Verdict:
        return verdicts.sampling(self.method, self.converged)

    @property
    def _call(self) -> str:
        return provenance.call("sample", **self._sampler.settings)

    @property
    def _handover(self) -> list[str]:
        words = "Laplace's approximation failed its check, so NUTS made these draws in its place."
        return [words] if self.method == "laplace" and self._statistics else []

    def _summary_of(self, totals: xr.Dataset) -> Text:
        return self.summary(totals if "draws" in totals else None)

    def _verdicts_on(self, totals: xr.Dataset) -> Iterator[Verdict]:
        if "draws" in totals and self._moves(totals):
            leaning = " ".join(self._leaning(totals))
            clean = "No total moves much if the priors are shifted."
            yield Verdict("Priors", NOTE if leaning else PASSED, leaning or clean)

    def _keeping(self, result: xr.Dataset, heard: list[str]) -> xr.Dataset:
        """A total may have mixed worse than every parameter."""
        has_chains = bool(self._statistics) and self.converged
        if has_chains and "draws" in result and result["estimate"].size <= _MOST_DIAGNOSED:
            pairs = zip(names_of(result["estimate"]), _by_total(result), strict=True)
            chains = {name: each for name, each in pairs if np.isfinite(each).all()}
            for problem in diagnostics.problems(chains, np.zeros(0)):
                warn(problem)
                heard = [*heard, problem]
        return super()._keeping(result, heard)

    @functools.cached_property
    def _usual_totals(self) -> xr.Dataset | None:
        """Unless the model has none, or its own rows leave nothing to predict."""
        with contextlib.suppress(InputError), unheard():
            if "draws" in (totals := self.total()) and totals["se"].any():
                return totals
        return None

    def _own(self, totals: xr.Dataset) -> xr.Dataset:
        if not is_result(totals, "draws") or totals.attrs.get("result") != self._fingerprint:
            raise InputError(
                "totals must come from this result's own total() or mean(), with their draws, so "
                "that each draw goes with that of the parameters."
            )
        return totals

    def _notes_with(self, totals: xr.Dataset | None) -> list[str]:
        return [*super().notes, *(() if totals is None else self._leaning(totals))]

    def _leaning(self, totals: xr.Dataset) -> Iterator[str]:
        if not (moves := self._moves(totals)):
            return
        most = np.linalg.norm([*moves.values()], axis=0)
        if (is_moved := most > prior.SENSITIVE).any():
            causes = (n for n, each in moves.items() if (each > most / 3)[is_moved].any())
            named = np.array(names_of(totals["estimate"]))[is_moved]
            yield (
                f"Sensitive to the prior: {listing(named, 12)}. Shifting the prior on "
                f"{listing(causes)} by its own spread would move an end of the interval by up to "
                f"{np.nanmax(most):.1f} standard errors. The counts say little of that, so set "
                "priors= from what else is known, and report them."
            )

    def _moves(self, totals: xr.Dataset) -> dict[str, np.ndarray] | None:
        """Each total's sensitivity (k,) to the prior on each parameter."""
        if self._prior is None or self._prior is self:
            return None
        before, after = (_scalars(each.draws) for each in (self._prior, self))
        if not (names := [name for name, values in before.items() if np.ptp(values) > 0]):
            return {}
        answers = np.nan_to_num(_by_total(totals).reshape(totals["estimate"].size, -1).T)
        both = (np.column_stack([each[name] for name in names]) for each in (after, before))
        return dict(zip(names, prior.sensitivity(answers, *both).T, strict=True))

    @functools.cached_property
    def _prior(self) -> Self | None:
        """The same model's draws from its prior, unless one is improper."""
        if self.method == "prior":
            return self
        with contextlib.suppress(CannotDrawError), unheard():
            return self._draw_prior()
        return None

    def _by_site(self, densities: Mapping[str, Any], terms: list[str]) -> xr.Dataset:
        """Log densities at the nodes, with the coefficients' together. A flat one's is 0."""
        label, size = self._sampler.label, math.prod(self._sampler.shape)
        found = {name: np.resize(each, size) for name, each in densities.items()}
        own = [found.pop(site_name(term), np.zeros(size)) for term in terms]
        coefficients = label(np.reshape(own, (-1, size)).T, term=np.array(terms, dtype=object))
        return xr.Dataset({n: label(v) for n, v in found.items()} | {"coefficients": coefficients})

    def _warn_of_pointwise(self) -> None:
        """Of anything that is wrong with the pointwise log-likelihood."""

    @abc.abstractmethod
    def _draw_prior(self) -> Self: ...

    @abc.abstractmethod
    def _sections(self, how: str) -> list[str]:
        """Of the summary, up to the totals."""

    @property
    @abc.abstractmethod
    def _observed(self) -> xr.DataArray:
        """The response, under its name, over the surveyed `row`."""

    @property
    @abc.abstractmethod
    def _tie(self) -> float:
        """The least gap above a value that can come twice, or zero if none can."""

    @property
    @abc.abstractmethod
    def _pointwise(self) -> Pointwise: ...

    @property
    @abc.abstractmethod
    def _log_prior(self) -> xr.Dataset: ...

    @property
    @abc.abstractmethod
    def _statistics(self) -> Mapping[str, np.ndarray]:
        """NUTS's own (chains, draws)."""


@float64
def left_out(posteriors: Mapping[str, Posterior]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """`left_out_scores` for posteriors whose densities are of the same thing."""
    (first, ours), *_ = posteriors.items()
    for name, each in posteriors.items():
        if each.method == "prior":
            raise InputError(f"'{name}' holds draws from the prior. Rank the model's sample().")
        a, b = (one._observed for one in (ours, each))  # noqa: SLF001
        if (
            a.size != b.size
            or not (a.name != b.name or np.allclose(a, b))
            or not a["row"].equals(b["row"])
        ):
            raise InputError(
                f"'{first}' and '{name}' are of different data. Give both the same surveyed rows, "
                "in the same order."
            )
        if ours.spec.formula.response_columns != each.spec.formula.response_columns:
            raise InputError(f"'{first}' and '{name}' are of different responses. Give both one.")
        if ours._tie != each._tie:  # noqa: SLF001
            raise InputError(
                f"One of '{first}' and '{name}' gives some counts a probability where the other "
                "gives a density, and those cannot be ranked together. Use cross_validate()."
            )
        each._warn_of_pointwise()  # noqa: SLF001
    return {n: left_out_scores(each._pointwise[0]) for n, each in posteriors.items()}  # noqa: SLF001


def _by_total(totals: xr.Dataset) -> np.ndarray:
    """The draws (k, chains, draws)."""
    draws = totals["draws"].transpose(*totals["estimate"].dims, *_OVER).values
    return draws.reshape(-1, *draws.shape[-2:])


def _scalars(draws: xr.Dataset) -> dict[str, np.ndarray]:
    """Each parameter's and coefficient's (draws,), in each stratum that has it."""
    found: dict[str, np.ndarray] = {}
    for name, values in draws.items():
        if not str(name).endswith("_weights"):
            like = values.isel(chain=0, draw=0, drop=True)
            flat = values.transpose(*like.dims, *_OVER).values.reshape(like.size, -1)
            labels = (f"{name} ({each})" for each in names_of(like)) if like.ndim else [str(name)]
            found |= {n: v for n, v in zip(labels, flat, strict=True) if np.isfinite(v).all()}
    return found


def _without_held(draws: xr.Dataset) -> xr.Dataset:
    """A coefficient that was held has no prior to plot."""
    values = draws["coefficients"]
    varies = values.max(_OVER) > values.min(_OVER)
    kept = varies.any([name for name in varies.dims if name != "term"]).values
    return draws.isel(term=kept) if kept.any() else draws.drop_dims("term")


def _with_total(draws: xr.Dataset, total: xr.DataArray) -> xr.Dataset:
    """A dimension of the totals may have the name of one of the model's, and other labels."""
    shared = (name for name in total.dims if name in draws.dims and name not in _OVER)
    unlike = [name for name in shared if not total.indexes[name].equals(draws.indexes[name])]
    return draws.assign(total=total.rename({name: f"{name}_of_total" for name in unlike}))
