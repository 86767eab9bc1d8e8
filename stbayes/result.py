"""What all models, fits and posteriors share: saving, reporting and showing."""

import abc
import contextlib
import copy
import functools
import inspect
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

import pandas as pd
import xarray as xr

from stbayes.errors import (
    CHECKS,
    ConvergenceWarning,
    InputError,
    StbayesWarning,
    accepted,
    add_warnings,
    is_quiet,
    listening,
    other_than,
    quietly,
    unheard,
    warn,
)
from stbayes.formulas.formula import check_storable
from stbayes.output import checksums
from stbayes.output.contents import Contents, Verdict
from stbayes.output.migration import FORMAT, holding_negative_ar1, migrated, needs_mark
from stbayes.output.report import provenance, verdicts
from stbayes.output.report.privacy import Redaction, only
from stbayes.output.text import Summary, Text
from stbayes.runtime import float64, own_settings_throughout
from stbayes.survey.slips.slip import Correction, effect
from stbayes.tables.checks import Column, Columns, Table
from stbayes.tables.netcdf import savable
from stbayes.totals.results import check_totals

if TYPE_CHECKING:
    from stbayes.output.report.order import Order
    from stbayes.output.report.page import Account

_MOST_REMEMBERED = 8
Spec = TypeVar("Spec")
Fitted = TypeVar("Fitted", bound="Result")


@own_settings_throughout
class Model(abc.ABC, Generic[Spec, Fitted]):
    """A model is wholly described by the arguments that it was built from."""

    arguments: dict[str, Any]
    spec: Spec
    accept: frozenset[str]  # the checks that only warn
    notes: list[str]  # the warnings that building it gave
    notices: list[str]  # those of them that cast no doubt on a total
    corrections: list[Correction]  # trial corrections of the slips among them
    corrected: dict[str, object]  # the arguments that those change

    @abc.abstractmethod
    def fit(self, method: str = ...) -> Fitted: ...

    @classmethod
    def arguments_among(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of some named values that the model takes, safe from later changes to them."""
        names = (name for name in inspect.signature(cls).parameters if name in values)
        return {n: copy.copy(values[n]) if n in ("fixed", "priors") else values[n] for n in names}

    def as_saved(self, state: Mapping[str, Any]) -> "Model":
        """This model, with whatever its defaults chose for the result that has this state."""
        return self

    def with_changes(self, **changes: object) -> Self:
        return type(self)(**{**self.arguments, **changes})

    def derived(self, **changes: object) -> Self:
        """For a refit to data of our own making, whose slips are not the user's to answer for."""
        of_data = {*CHECKS} - {"family", "extrapolation"}
        return self.with_changes(**changes, accept=self.accept | of_data)

    def __reduce__(self) -> tuple[object, ...]:
        return rebuild, (type(self), self.arguments, FORMAT)


def rebuild(kind: type[Model], arguments: Mapping[str, object], saved_as: int = 1) -> Model:
    """Users' pickles name this function, and those of format 1 give no `saved_as`."""
    with unheard():
        # What was once fitted must open, whatever the checks make of the columns that were kept.
        current: dict[str, Any] = {**migrated(arguments, saved_as)}
        model = kind(**current | {"accept": CHECKS})
        model.accept = accepted(current.get("accept"))
        model.arguments["accept"] = sorted(model.accept) or None
        formula = model.spec.formula
        if saved_as == 1 and formula.is_format_1:
            strata = getattr(model.spec, "strata", {}).values()
            is_changed = needs_mark(formula, model.spec.designs, arguments)
            is_changed |= not all(stratum.counts.any() for stratum in strata)
            return model if is_changed else model.with_changes(formula=arguments["formula"])
        return model


@own_settings_throughout
class Result(abc.ABC, Generic[Spec]):
    """A subclass sets its own attributes first, since this `__init__` warns of its problems."""

    _category = StbayesWarning

    def __init__(self, model: Model[Spec, Any], method: str, spec: Spec | None = None) -> None:
        self.model, self.spec, self.method = model, spec or model.spec, method
        self.raised: list[str] = []  # the warnings that totals and predictions have given
        self._questions: dict[Hashable, Any] = {}
        for problem in self._problems:
            warn(problem, self._category)
        if model.corrections and not is_quiet():
            self._warn_of_slips()

    @property
    def converged(self) -> bool:
        """Whether the search ended well, or the draws show no sign of trouble."""
        return not self._problems

    @property
    def notes(self) -> list[str]:
        """In plain words: the warnings that the data gave, and what to know of the result."""
        return list(dict.fromkeys([*self.model.notes, *self.raised, *self._notes]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result with its data as one NetCDF file, which `stb.load` opens.

        It replaces only another saved result, whose permissions it keeps.
        """
        from stbayes.output.saving import Saved, write

        write(Saved(type(self).__name__, self.model.arguments, self._whole_state()), Path(path))

    def report(
        self,
        folder: str | os.PathLike[str],
        totals: xr.Dataset | None = None,
        *,
        title: str | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        command: str | None = None,
        compare: xr.Dataset | None = None,
        composition: xr.Dataset | None = None,
        keep: Columns = None,
    ) -> Path:
        """Write report.html, whose path it returns, totals.csv, predictions.csv and result.nc.

        They are written together or not at all. See docs/report.md.

        Args:
            folder: It is made if need be. An earlier report there is replaced.
            totals: This result's totals or means to report, if not the default ones.
            title: Of the page.
            files: The input files, which are listed with their sizes and checksums.
            command: The text that repeats the run. The default is the Python that does.
            compare: Design-based totals to show alongside.
            composition: A result of `stb.composition`, which is also written as composition.csv.
            keep: Further columns for the files, which otherwise hold only those that were used
                and the sites' labels.
        """
        from stbayes.output.report.order import Order

        order = Order.checked(folder, title, files, command, compare, composition, keep)
        return self._report(order, totals, self.total, self._contents)

    def _report(
        self,
        order: "Order",
        totals: xr.Dataset | None,
        by_default: Callable[[], xr.Dataset],
        describe: Callable[[xr.Dataset], Contents],
        frame: pd.DataFrame | None = None,
    ) -> Path:
        from stbayes.output.report.folder import write_report
        from stbayes.output.saving import Saved, write

        if self.method == "prior":
            raise InputError("A report is of a survey, and these draws ignore it. Use plot().")
        check_storable(self.model.arguments)
        order.check_columns([*self.model.arguments.values(), frame])
        with listening() as heard:
            totals = by_default() if totals is None else totals
        check_totals("totals", totals)
        is_own = totals.attrs.get("method") == self.method
        if not is_own or "observed" not in totals or totals.attrs.get("quantity") == "ratio":
            raise InputError(
                "A report takes this result's own total() or mean(), which it describes. Give "
                "design-based totals as compare=, and a composition as composition=."
            )
        if totals.attrs.get("result") != self._fingerprint:
            raise InputError(
                "These totals do not come from this result, so its report would show one model "
                "and another's estimates. Ask this result for them, with its total() or mean()."
            )
        order.check_against(totals)
        with quietly():
            used = {name: [*each, *order.keep] for name, each in self._used(totals).items()}
            redact = Redaction(self.model.arguments, used, order.paths)
            contents = describe(totals)
            account = self._account(totals, contents, heard, redact)
            saved = Saved(type(self).__name__, redact.arguments, self._whole_state(redact))
            return write_report(order, totals, contents, account, functools.partial(write, saved))

    def _account(
        self, totals: xr.Dataset, contents: Contents, heard: list[str], redact: Redaction
    ) -> "Account":
        from stbayes.output.report.page import Account

        model, said = self.model, totals.attrs.get("warning", "")
        own = [note for note in (*self.raised, *self._notes) if note in said]
        warnings = list(dict.fromkeys([*model.notes, *own, *heard]))
        warnings += filter(None, [other_than(said, warnings)])
        # The result's own notes have verdicts of their own.
        doubts = [each for each in warnings if each not in (*model.notices, *self._notes)]
        checks = [self._soundness, *self._verdicts_on(totals), *contents.verdicts]
        checks += verdicts.of_warnings(doubts)
        tables = provenance.listed(
            {name: only(model.arguments[name], each) for name, each in self._used(None).items()}
        )
        script = provenance.script(type(model), model.arguments, self._call, contents.ask)
        detection = str(model.arguments.get("detection") or "")
        summary = cast(Summary, self._summary_of(totals))
        return Account(summary, warnings, checks, tables, script, detection, redact)

    def _summary_of(self, totals: xr.Dataset) -> Text:
        return self.summary()

    def _verdicts_on(self, totals: xr.Dataset) -> Iterator[Verdict]:
        return iter(())

    @functools.cached_property
    def _fingerprint(self) -> str:
        """Totals carry this. It is of what decides them, so it outlives saving and loading."""
        state: dict[str, Any] = self._state()
        names = ("values", "effects", "draws")
        found = [[each.get(name) for name in names] for each in state.get("strata", [state])]
        return checksums.of_values([self.method, found, self._evidence])[:12]

    def _remember(self, key: Hashable, question: object) -> None:
        """What some totals were of, since their report must describe the same rows or regions."""
        others = [pair for pair in self._questions.items() if pair[0] != key]
        self._questions = dict([*others, (key, question)][-_MOST_REMEMBERED:])

    @classmethod
    @float64
    def from_state(cls, model: Model[Spec, Any], state: Mapping[str, Any]) -> Self:
        with unheard():
            if changes := holding_negative_ar1(model.arguments, model.spec, state):
                model = model.with_changes(**changes)
            result = cls._restore(model := model.as_saved(state), state)
        if notes := state.get("notes"):
            model.notes, model.notices = list(notes["model"]), list(notes["notices"])
            result.raised = list(notes["totals"])
        return result

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary().html

    def __reduce__(self) -> tuple[object, ...]:
        # Pickled as they are, JAX's float64 arrays would come back as float32.
        return self.from_state, (self.model, self._whole_state())

    def _whole_state(self, redact: Callable[[str], str] = str) -> dict[str, object]:
        notes = {"model": self.model.notes, "notices": self.model.notices, "totals": self.raised}
        return {**self._state(), "notes": {k: list(map(redact, v)) for k, v in notes.items()}}

    def _keeping(self, result: xr.Dataset, heard: list[str]) -> xr.Dataset:
        """Keep the warnings that a question gave, and put them and the model's with the answer."""
        if is_quiet():
            return result
        self.raised = list(dict.fromkeys([*self.raised, *heard]))
        doubts = [note for note in self.model.notes if note not in self.model.notices]
        add_warnings(result.attrs, [*doubts, *heard])
        return savable(result)

    def _warn_of_slips(self) -> None:
        """Their effect on the default totals, unless the model has none or predicts nothing."""
        with contextlib.suppress(InputError), listening() as heard:
            with unheard():
                totals = self.total()
            if totals["se"].any():
                self._warn_of_effect(totals, lambda fit: fit.total())
        self.raised += heard

    def _warn_of_effect(self, totals: xr.Dataset, ask: Callable[[Self], xr.Dataset]) -> None:
        """Say what the suspected slips do to the totals, which `ask` gets from a fit."""
        if not self.model.corrections or is_quiet() or self.method == "prior":
            return
        try:
            with unheard():
                other = ask(cast(Self, self._without_slips))
        except InputError:
            return  # Too little is left to fit. The slips themselves have been named.
        message = effect(self.model.corrections, totals, other)
        with quietly() if message in self.raised else contextlib.nullcontext():
            warn(message)

    @functools.cached_property
    def _without_slips(self) -> "Result":
        """A fit, even for a posterior: a second run of the sampler would cost too much."""
        model = self.model.derived(**self.model.corrected)
        return model.fit(self.method) if isinstance(self, Fit) else model.fit()

    @abc.abstractmethod
    def total(self) -> xr.Dataset: ...

    @abc.abstractmethod
    def predict(self, newdata: Table | None = None, level: float = 0.90) -> xr.Dataset: ...

    @abc.abstractmethod
    def summary(self) -> Text:
        """The model, its estimates and its notes, as text."""

    @property
    @abc.abstractmethod
    def _problems(self) -> list[str]:
        """Why the fit or the draws cannot be trusted."""

    @property
    @abc.abstractmethod
    def _notes(self) -> list[str]: ...

    @property
    @abc.abstractmethod
    def _soundness(self) -> Verdict:
        """On the search or the draws."""

    @property
    @abc.abstractmethod
    def _call(self) -> str:
        """The model's method that gave this result, as Python."""

    @abc.abstractmethod
    def _contents(self, totals: xr.Dataset) -> Contents: ...

    @abc.abstractmethod
    def _used(self, totals: xr.Dataset | None) -> dict[str, list[Column]]:
        """For each argument that is a table, the columns that the model and any totals need."""

    @property
    @abc.abstractmethod
    def _evidence(self) -> list[object]:
        """The data and the settings, as the model takes them."""

    @abc.abstractmethod
    def _state(self) -> dict[str, object]:
        """All that fitting or sampling found, as plain values and NumPy arrays."""

    @classmethod
    @abc.abstractmethod
    def _restore(cls, model: Model[Spec, Any], state: Mapping[str, Any]) -> Self:
        """The result that has this state, without fitting. Users' pickles name this method."""


@own_settings_throughout
class Fit(Result[Spec]):
    _category = ConvergenceWarning

    def __repr__(self) -> str:
        formula = self.model.arguments["formula"]
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<{type(self).__name__} '{formula}' by {self.method.upper()}{state}>"

    @property
    def _soundness(self) -> Verdict:
        return verdicts.convergence(self.converged)

    @property
    def _call(self) -> str:
        return provenance.call("fit", self.method)
