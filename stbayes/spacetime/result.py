"""The questions that fits and posteriors both answer: totals, means and site predictions."""

import abc
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import (
    CHECKS,
    Accept,
    InputError,
    accepted,
    check_choice,
    explaining_memory,
    listening,
    unheard,
    warn,
)
from stbayes.output.contents import Chart, Contents, Methods, maps
from stbayes.output.units import Unit
from stbayes.posterior import Posterior
from stbayes.result import Result
from stbayes.runtime import float64, own_settings_throughout
from stbayes.spacetime import description, effort, verdicts
from stbayes.spacetime.checks import slips
from stbayes.spacetime.prediction.requests import (
    Request,
    are_positive,
    blank,
    by_area,
    check_frame,
    dimension_of_time,
    frame_to_total,
    is_expected,
    plan,
    totals_holding,
)
from stbayes.spacetime.questions import Question, column_in, key
from stbayes.spacetime.setup.r_arguments import answering_r
from stbayes.spacetime.setup.specification import Specification
from stbayes.survey.frame import Frame
from stbayes.survey.slips import counts, extrapolation
from stbayes.survey.slips.review import announce
from stbayes.survey.slips.slip import Slip
from stbayes.tables.checks import Column, Columns, RowValues, Table, as_table, row_values
from stbayes.totals.grounds import with_grounds
from stbayes.totals.groups import MOST_JOINT, Groups
from stbayes.totals.intervals import INTERVALS
from stbayes.totals.own_level import ALONG
from stbayes.totals.results import FIGURES, ONLY_ZEROS, OWN_LEVEL, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stbayes.output.style import Panels


# In place of an interval's name: each site keeps the model's own interval.
_SITES = "model"
_MOST_MAPS = 40


class _Asked(NamedTuple):
    level: float
    interval: str | None
    is_expected: bool
    accept: Collection[str] = CHECKS  # Only the user's own totals are refused.


@own_settings_throughout
class SpaceTimeResult(Result[Specification]):
    @answering_r
    @explaining_memory()
    def total(
        self,
        by: Columns = None,
        weights: RowValues | None = None,
        frame: Table | None = None,
        level: float = 0.90,
        *,
        interval: str | None = None,
        target: str = "realised",
        accept: Accept = None,
    ) -> xr.Dataset:
        """What was counted plus the prediction of the rest.

        Args:
            by: A column or a list of columns, each of which becomes a dimension. The default is
                the time column, and `[]` gives one total.
            weights: A column, an array in row order, or one number for all. They may have any sign.
            frame: Another table of sites and times to total over, in place of the model's own.
                Its rows that were surveyed keep their counts. One without the time column, such as
                a grid, stands for each of the survey's times.
            level: The coverage of the interval.
            interval: "calibrated" allows for skewed counts and for estimated parameters, and is the
                Gaussian family's default. "normal" is estimate ± z × se, as in the papers. "draws"
                is equal-tailed, for totals that have draws.
            target: "realised" is what the cells hold, and keeps what was counted. "expected" is
                the sum of their expected values given the fields, as in a biomass index.
            accept: The names of checks whose findings are meant, beside the model's own.

        Returns:
            `estimate`, `se`, `lower`, `upper`, the part `observed`, and the `covariance` between
            totals. A posterior, or a family with a log link, adds the `median` and the `draws`. A
            total that borrows from other times adds its `own_level`: see docs/totals.md.
        """
        asked = _Asked(level, interval, is_expected(target), self.model.accept | accepted(accept))
        with listening() as heard:
            located, groups = self._request(by, weights, frame, asked)
            announce(slips.unused_areas(self.spec, located, weights), asked.accept)
            totals = self._totals(located, groups, asked, "total")
            totals.attrs |= self._noted(located, groups, weights)
            if "frames" not in asked.accept and "covariance" in totals:
                totals = self._with_grounds(totals, located, groups)
            self._warn_of_effect(
                totals, lambda fit: fit.total(by, weights, frame, target=target, accept=accept)
            )
        return self._keeping(totals, heard)

    @explaining_memory()
    def mean(
        self,
        by: Columns = None,
        weights: RowValues | None = None,
        frame: Table | None = None,
        level: float = 0.90,
        *,
        per_area: bool = False,
        interval: str | None = None,
        target: str = "realised",
        accept: Accept = None,
    ) -> xr.Dataset:
        """The total divided by the sum of the weights: by default, the mean for a site.

        The arguments are those of `total`. With `per_area` the divisor is the weighted area.
        """
        asked = _Asked(level, interval, is_expected(target), self.model.accept | accepted(accept))
        with listening() as heard:
            located, groups = self._request(by, weights, frame, asked)
            sizes = np.ones(len(located.table))
            if per_area:
                if self.spec.area is None:
                    raise InputError("per_area=True needs a model with area=.")
                rows = np.flatnonzero(np.diff(groups.weights.indptr))
                sizes[rows] = self.spec.areas(located.table.iloc[rows])
            noted = self._noted(located, groups, weights)
            if per_area:
                noted["per"] = effort.area_unit(self.spec, self.model.arguments).name
            groups, empty = groups.averaged(sizes)
            means = self._totals(located, groups, asked, "mean", empty)
            means.attrs |= noted
            self._warn_of_effect(
                means,
                lambda fit: fit.mean(
                    by, weights, frame, per_area=per_area, target=target, accept=accept
                ),
            )
        return self._keeping(means, heard)

    @explaining_memory()
    def predict(
        self, newdata: Table | None = None, level: float = 0.90, *, target: str = "realised"
    ) -> xr.Dataset:
        """`estimate`, `se`, `lower` and `upper` for each `row`, in the order given.

        A row that was surveyed has its count, with a standard error of zero. `newdata` may hold
        new sites and times; its own response column, if it has one, is not used. With
        target="expected", every row has its expected value given the fields.
        """
        return self._predict(self.spec.locate(newdata, "newdata"), level, target)

    def _predict(self, frame: Frame, level: float, target: str) -> xr.Dataset:
        rows = Groups.each_row(frame.table)
        with listening() as heard:
            announce(slips.of_newdata(self.spec, frame))
            result = self._estimate(frame, rows, _Asked(level, _SITES, is_expected(target)), False)
            for found in slips.excesses(self.spec, frame, rows):
                announce(extrapolation.in_predictions(found, frame.table))
        names = [*FIGURES] if self.spec.family.is_linear else [*FIGURES, "median"]
        return self._keeping(result[names].assign_attrs(quantity="prediction"), heard)

    def plot(self, ax: "Axes | None" = None, level: float = 0.90) -> "Axes":
        """Each time's total with its interval. Returns the Matplotlib axes."""
        from stbayes.output.plots import plot_totals

        return plot_totals(self.total(level=level), ax)

    def plot_map(
        self,
        what: str = "estimate",
        ax: "Panels | None" = None,
        *,
        time: object = None,
        frame: Table | None = None,
        target: str = "realised",
    ) -> "Axes | np.ndarray":
        """Each site's "estimate" or "se" at one time, by default the last. Returns the axes.

        A list of times gives a panel for each, and an array of axes. `frame` and `target` are as
        in `total`: a survey of points is mapped over its grid.
        """
        from stbayes.output.site_plots import plot_map, plot_maps

        check_choice("what", what, ["estimate", "se", "lower", "upper"])
        is_one = not pd.api.types.is_list_like(time) or getattr(time, "ndim", 1) == 0
        times = [time] if is_one else list(cast("Iterable[object]", time))
        if not 0 < len(times) <= _MOST_MAPS:
            raise InputError(f"time must list 1 to {_MOST_MAPS} times, not {len(times):,}.")
        located, panels = self.spec.locate(frame, "frame"), []
        for rows in [self.spec.survey.rows_at(each, located) for each in times]:
            predicted = self._predict(self.spec.survey.part(located, rows), 0.9, target)[what]
            panels.append(description.placed(predicted, self.spec, located, rows, self._unit))
        return plot_map(panels[0], ax) if is_one else plot_maps(panels, ax)

    def report(
        self,
        folder: str | os.PathLike[str],
        totals: xr.Dataset | None = None,
        *,
        frame: Table | None = None,
        title: str | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        command: str | None = None,
        compare: xr.Dataset | None = None,
        composition: xr.Dataset | None = None,
        trend_years: Sequence[object] | None = None,
        keep: Columns = None,
    ) -> Path:
        """Write report.html, whose path it returns, totals.csv, predictions.csv and result.nc.

        They are written together or not at all. See docs/report.md.

        Args:
            folder: It is made if need be. An earlier report there is replaced.
            totals: This result's totals or means to report, if not the default ones.
            frame: What the predictions, the maps and the default totals cover, if not the model's
                own rows.
            title: Of the page.
            files: The input files, which are listed with their sizes and checksums.
            command: The text that repeats the run. The default is the Python that does.
            compare: Design-based totals to show alongside.
            composition: A result of `stb.composition`, which is also written as composition.csv.
            keep: Further columns for the files, which otherwise hold only those that were used
                and the sites' labels.
            trend_years: The first and last time of the trend, if not those of the surveys.
        """
        from stbayes.output.report.order import Order

        order = Order.checked(
            folder, title, files, command, compare, composition, keep, trend_years
        )
        asked = partial(self.total, frame=frame)

        def describe(totals: xr.Dataset) -> Contents:
            contents, survey = self._contents(totals, frame), self.spec.survey
            shown = [*self._used(totals)["data"], survey.x, survey.y, self.spec.area, *order.keep]
            return contents._replace(predictions=description.cut_down(contents.predictions, shown))

        cells = None if frame is None else as_table(frame, "frame")
        return self._report(order, totals, asked, describe, cells)

    def _used(self, totals: xr.Dataset | None) -> dict[str, list[Column]]:
        return {"data": description.columns_used(self.spec, self.model.arguments, totals)}

    @property
    def _evidence(self) -> list[object]:
        return description.evidence(self.spec, self.model.arguments)

    @property
    def _unit(self) -> Unit:
        return effort.plane_unit(self.spec, self.model.arguments)

    @abc.abstractmethod
    def _contents(self, totals: xr.Dataset, frame: Table | None = None) -> Contents: ...

    @property
    @abc.abstractmethod
    def _caveat(self) -> str:
        """What anyone who uses this result's numbers must be told."""

    @abc.abstractmethod
    def _combine(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        """Predict the unsurveyed parts, and add them to the observed ones."""

    def _shared_contents(
        self, totals: xr.Dataset, frame: Table | None, methods: Methods
    ) -> Contents:
        """All of a report but the checks, which fits and posteriors make in their own ways."""
        spec, question = self.spec, self._question(totals, frame)
        made, extent = effort.measure(spec, self.model.arguments, question, totals)
        found = list(verdicts.of_effort(spec, made, extent, totals))
        ask, (table, charts) = description.ask(spec, totals), self._sites(totals, frame)
        own, time = spec.survey.frame, spec.survey.time
        surveys = [] if time is None else list(own.table[time][own.surveyed].unique())
        return Contents(table, charts, [], methods, made, extent, found, ask, time, surveys)

    def _sites(self, totals: xr.Dataset, frame: Table | None) -> tuple[pd.DataFrame, list[Chart]]:
        """A report's table of predictions, and its maps of the last survey."""
        from stbayes.output.site_plots import plot_map

        own, column = self.spec.survey.frame, self.spec.survey.time
        target, located = totals.attrs.get("target", "realised"), self.spec.locate(frame, "frame")
        time = None if column is None else own.table[column][own.surveyed].max()
        time = time if column is None or (located.table[column] == time).any() else None
        predicted = self._predict(located, totals.attrs["level"], target)
        rows = self.spec.survey.rows_at(time, located)

        def draw(what: str, ax: "Axes") -> None:
            values = predicted[what][rows]
            plot_map(description.placed(values, self.spec, located, rows, self._unit), ax)

        subject = (
            f"{self.spec.formula.response} {'at each site' if frame is None else 'in each cell'}"
        )
        width, height = np.ptp(located.cells.sites, axis=0)
        return description.site_table(located, predicted), maps(subject, draw, height > width)

    def _with_grounds(self, totals: xr.Dataset, frame: Frame, groups: Groups) -> xr.Dataset:
        if (along := dimension_of_time(frame, groups, self.spec.survey.time)) is None:
            return totals
        sizes = self.spec.survey.shares(frame)
        if self.spec.area in frame.table.columns:
            sizes = sizes * np.nan_to_num(self.spec.areas(frame.table, may_be_missing=True))
        return with_grounds(totals, frame, groups, along, sizes)

    def _noted(self, frame: Frame, groups: Groups, weights: RowValues | None) -> dict[str, str]:
        """Remember a question, and give the attributes by which its totals lead back to it."""
        question = Question.of(self.spec, frame, groups, weights)
        self._remember(key(question.attrs), question)
        return dict(question.attrs)

    def _question(self, totals: xr.Dataset, frame: Table | None) -> Question | None:
        """One that was not remembered, as after loading, is asked again if that can be done."""
        if (question := self._questions.get(key(totals.attrs))) is None:
            weights, table = column_in(totals.attrs), frame if "frame" in totals.attrs else None
            try:
                with unheard():
                    question = Question.of(
                        self.spec,
                        *self._request([], weights, table, _Asked(0.9, None, True)),
                        weights,
                    )
            except InputError:
                return None
        question = question.narrowed(totals)
        return question if question.gave(self.spec, totals) else None

    def _request(
        self, by: Columns, weights: RowValues | None, table: Table | None, asked: _Asked
    ) -> tuple[Frame, Groups]:
        has_no_counts = asked.is_expected or self.method == "prior"
        frame = frame_to_total(self.spec, table, has_no_counts, asked.accept)
        if table is not None and weights is not None and not isinstance(weights, str):
            given = as_table(table, "frame")
            if np.shape(weights) == (len(given),) and len(given) < len(frame.table):
                # The frame had no times, and has been repeated for each.
                weights = np.resize(row_values(given, weights, "weights"), len(frame.table))
        groups = Groups.of(frame.table, self.spec.grouping(by), weights)
        groups = groups.times(self.spec.survey.shares(frame))
        check_frame(self.spec, frame, groups, asked.is_expected)
        announce(slips.of_frame(self.spec, frame, groups), asked.accept)
        return frame, groups

    def _totals(
        self,
        frame: Frame,
        groups: Groups,
        asked: _Asked,
        quantity: str,
        empty: np.ndarray | bool = False,
    ) -> xr.Dataset:
        if asked.interval is not None:
            is_drawn = isinstance(self, Posterior) or not self.spec.family.is_linear
            check_choice(
                "interval", asked.interval, (*INTERVALS, "draws") if is_drawn else INTERVALS
            )
        if groups.count > MOST_JOINT:
            warn(f"With more than {MOST_JOINT:,} totals, their covariance and draws are left out.")
        joint = groups.count <= MOST_JOINT
        with unheard() as doubts:
            totals = self._estimate(frame, groups, asked, joint, empty)
        totals.attrs |= {"quantity": quantity, "result": self._fingerprint}
        found = list(self._extrapolations(frame, groups, totals))
        announce(slip for slip in found if slip.check and slip.check not in asked.accept)
        causes = [slip.message for slip in found]
        if doubts and causes:
            # A wild estimate and the extrapolation behind it make one warning.
            doubts[-1] = " ".join([doubts[-1], causes.pop(0)])
        for message in (*doubts, *causes):
            warn(message)
        announce(counts.below_the_count(totals, are_positive(self.spec, groups)))
        return totals

    def _extrapolations(self, frame: Frame, groups: Groups, totals: xr.Dataset) -> Iterator[Slip]:
        asked = _Asked(0.9, _SITES, totals.attrs.get("target") == "expected")
        for found in slips.excesses(self.spec, frame, groups):
            held_back = replace(frame, table=found.held_back(frame.table))
            with unheard():
                other = self._estimate(held_back, groups, asked, joint=False)
            yield from extrapolation.with_effect(found, frame.table, totals, other)

    @float64
    def _estimate(
        self,
        frame: Frame,
        groups: Groups,
        asked: _Asked,
        joint: bool,
        empty: np.ndarray | bool = False,
    ) -> xr.Dataset:
        critical_value(asked.level)
        surveyed = groups.tally(self.spec.surveys_in(frame))
        holders = cache(partial(totals_holding, self.spec, frame, groups))
        if keeps_counts := not asked.is_expected and self.method != "prior":
            frame, groups = by_area(self.spec, frame, groups)
        request = plan(self.spec, frame, groups, joint, asked.is_expected, keeps_counts)
        request = request._replace(accept=asked.accept, holders=holders)
        result = self._combine(request, asked.level, asked.interval)
        if self.method == "prior" and self.spec.family.link_name == "log":
            result["estimate"] = result["median"]  # The mean is that of the few wildest draws.
        if OWN_LEVEL in result:
            result.attrs[ALONG] = str(request.along)
        if asked.is_expected:
            result.attrs["target"] = "expected"
        if request.unknown.any():
            warn(
                f"The result is NaN for {groups.name(request.unknown)}. Only one time was "
                "surveyed, which says nothing of other times. Leave those out with frame=."
            )
        if (unknown := request.unknown | empty).any():
            result = blank(result, groups, unknown)
        result["surveyed"] = surveyed
        if joint and request.only_zeros is not None and request.only_zeros.any():
            result[ONLY_ZEROS] = groups.label(request.only_zeros)
        response = self.spec.formula.response
        result.attrs.update(response=response, method=self.method, quantity="total")
        if self._caveat:
            result.attrs["warning"] = f"{self._caveat} {result.attrs.get('warning', '')}".strip()
        return result
