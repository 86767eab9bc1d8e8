"""A model's data and settings, checked and split into strata."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from stbayes.errors import InputError, check_count
from stbayes.formulas.formula import Design
from stbayes.spacetime.setup.joint import Joint
from stbayes.spacetime.setup.labels import PART, Label, Labels, apart
from stbayes.spacetime.setup.settings import Settings, without_the_others
from stbayes.spacetime.setup.spreads import Slopes
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.spacetime.setup.terms import field_of
from stbayes.spacetime.setup.variance import Learned
from stbayes.survey import alignment, flags, remainders
from stbayes.survey.cells import Cells
from stbayes.survey.detection import Detection, sightings_of
from stbayes.survey.frame import Frame, Survey
from stbayes.survey.groups import Counted, group_size
from stbayes.tables import checks, names
from stbayes.tables.checks import Column
from stbayes.totals.results import RESERVED


class Specification(Labels):
    """`strata` maps each stratum's label to it. A model without strata has the one label None."""

    def __init__(
        self,
        given: pd.DataFrame,
        survey: Survey,
        settings: Settings,
        area: Column,
        strata: Column,
        flag: Column = None,
        trials: str | int | None = None,
        detection: Detection | None = None,
    ) -> None:
        self.trials, self.mesh, self.detection = trials, settings.mesh, detection
        self.given = given  # the user's table, with any geometry
        self.flag = flag  # the column that says which of its rows were surveyed
        self.survey, self.formula, self.structure = survey, settings.formula, settings.structure
        self.formulas = self.formula.text  # in words
        if settings.positive:
            self.formula = settings.formula.reading_also(second := settings.positive[0])
            self.formulas += f" (the positive part: ~{second.text.partition('~')[2]})"
        self.area, self.strata_column, self.family = area, strata, settings.family
        frame = survey.frame
        surveyed = np.flatnonzero(frame.surveyed)
        self._check_response(frame)
        self.sightings = sightings_of(detection, frame.table, frame.counts, self.formula.response)
        self.structure.check_times(frame, surveyed, survey.time)
        parts = dict(self._group(frame.table, surveyed))
        super().__init__(strata, list(parts), self.family)
        for name in self.formula.covariates + ([] if strata is None else [strata]):
            checks.check_spellings(frame.table, name)
        settings = replace(settings, time=cast("str | None", survey.time))
        self.strata: dict[Label, Stratum] = {}
        for label, rows in parts.items():
            pieces = {each: self._piece(each, rows, settings) for each in self._pieces(label)}
            if self.family.predictors > 1:
                with self.naming(label):
                    both = dict(zip(self.family.parts, pieces.values(), strict=True))
                    pieces = {label: Joint(self.family, both)}
            self.strata |= pieces
        if detection and self.sightings and detection.group_size is None:
            size = self._group_size(self.sightings.chances)
            self.detection, self.sightings = detection.with_groups(self.sightings, size)

    def _piece(self, label: Label, rows: np.ndarray, settings: Settings) -> Stratum:
        formula, structure, part = settings.formula, settings.structure, apart(label)[1]
        if settings.positive and part == "positive":
            formula, structure = settings.positive
        family = self.family if part is None else self.family.parts[part]
        own = replace(
            settings,
            formula=formula,
            family=family,
            structure=replace(structure, others=family.parameters),
            fixed=self.select(label, "fixed", settings.fixed),
            priors=self.select(label, "priors", settings.priors),
        )
        if settings.positive:
            own = without_the_others(own, settings, self.survey.frame.table.iloc[rows])
        if isinstance(settings.variance, Learned):
            own = replace(own, variance=settings.variance[label])
        with self.naming(label):
            return Stratum(self.survey.frame, rows, self.efforts(rows), own)

    @property
    def designs(self) -> list[Design]:
        return [stratum.design for stratum in self.strata.values()]

    @property
    def spreads(self) -> list[Slopes]:
        """What the default of variance= chose for each stratum."""
        return [Slopes(s.own_spreads.slopes if s.own_spreads else {}) for s in self.strata.values()]

    def keeping(self, spreads: Sequence[Mapping[str, float | None]] | None) -> Learned | None:
        """The variance= that gives a saved result its `spreads`, if today's choice differs."""
        saved = [Slopes(each) for each in spreads or [{}] * len(self.strata)]
        return None if saved == self.spreads else Learned(zip(self.strata, saved, strict=True))

    @property
    def surveyed_cells(self) -> Cells:
        return self.survey.frame.cells.take(self.survey.frame.surveyed)

    @property
    def is_of_points(self) -> bool:
        """Whether the model is for tows and the like, which lie anywhere in a frame's cells."""
        has_two_fields = (
            self.structure.name == "two_field" or not field_of(self.structure).has_nugget
        )
        return bool(self.mesh or has_two_fields or self.survey.repeats == "units")

    @property
    def signature(self) -> list[object]:
        """What tells this model's draws from another's, whatever the rows' order or their units."""
        frame, found = self.survey.frame, list[object]([self.family.name])
        for stratum in self.strata.values():
            counts = frame.counts[stratum.rows]
            counts = counts / (abs(counts).max() or 1)
            found += [counts[np.lexsort((counts, stratum.cells.codes))], stratum.design.terms]
            found += [tuple(stratum.structure.parameters), stratum.free]
        return found

    @property
    def default_method(self) -> str:
        return "ml" if self.family.is_latent else "reml"

    @property
    def modelled(self) -> str:
        """What the covariance is of."""
        name = self.formula.response + ("" if self.area is None else f" / {self.area}")
        if self.detection is not None and not self.family.has_trials:
            name += " / detection"
        return self.family.modelled.format(name)

    def locate(self, table: checks.Table | None, argument: str) -> Frame:
        """A user's table on the survey's sites and times. The default is the survey's own."""
        if table is None:
            return self.survey.frame
        # A frame lists units, where new data may be meant to lie just beside one.
        within = alignment.ROUNDED if argument == "frame" else alignment.SAME
        return self.survey.locate(self.over_times(checks.as_table(table, argument, True)), within)

    def over_times(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table without the time column, such as a grid, stands for each time of the survey."""
        time, own = self.survey.time, self.survey.frame
        if time is None or names.match(time, table.columns) in table.columns:
            return table
        if (repeated := self.survey.repeated_places(table)) and not self.survey.repeats:
            checks.column(table, time, f"time, although {repeated} rows repeat a place")
        times = own.table[time].iloc[np.unique(own.cells.time_index, return_index=True)[1]]
        return checks.repeated(table, len(times)).assign(
            **{str(time): times.repeat(len(table)).array}
        )

    @property
    def signatures(self) -> dict[str, list[float]]:
        return {term.name: list(term.signature) for term in self.structure.terms if term.signature}

    def check_signatures(self, saved: Mapping[str, list[float]]) -> None:
        for name, ours in self.signatures.items():
            theirs = saved.get(name, ours)
            is_same = np.isclose(ours, np.resize(theirs, len(ours)), rtol=1e-4)
            if len(ours) != len(theirs) or (is_same[2:].all() and not is_same.all()):
                raise InputError(
                    f"The term '{name}' is not the one that this result was fitted with. Give "
                    "that one, or fit the model again."
                )

    def surveys_in(self, frame: Frame) -> np.ndarray:
        """How many surveyed rows (n,) each row of a frame is or, as a cell of a grid, holds."""
        if frame is self.survey.frame or (self.area is None and not self.is_of_points):
            return frame.surveyed
        own = self.survey.frame
        if not self.is_of_points:
            held = remainders.held(frame, own, self.area, False)
            return frame.surveyed + np.bincount(held + 1, minlength=len(frame.table) + 1)[1:]
        holders = remainders.holders(frame, own, self.area)
        return np.maximum(
            np.bincount(holders + 1, minlength=len(frame.table) + 1)[1:], frame.surveyed
        )

    def with_counts(self, table: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
        """Data for this model in which these are the counts, with NaN for an unsurveyed row."""
        table = table.assign(**self.formula.columns_for(counts))
        return flags.set_to(table, self.flag, ~np.isnan(counts))

    def without(self, rows: np.ndarray) -> pd.DataFrame:
        """The user's table, as if the rows of this mask had not been surveyed."""
        columns, kept = self.formula.response_columns, self.survey.frame.surveyed & ~rows
        table = flags.applied(self.given, self.flag, columns)
        table = table.assign(**{name: table[name].astype(float).where(kept) for name in columns})
        return flags.set_to(table, self.flag, kept)

    def grouping(self, by: checks.Columns) -> checks.Columns:
        """Totals are by time, unless the user says otherwise."""
        if by is not None:
            return by
        return [] if self.survey.time is None else [self.survey.time]

    def unsurveyed_cells(self, label: Label) -> Cells:
        return self.survey.frame.cells.take(self.unsurveyed_rows(label))

    def unsurveyed_rows(self, label: Label) -> np.ndarray:
        return np.flatnonzero(~self.survey.frame.surveyed & self.belongs(label))

    def areas(self, table: pd.DataFrame, may_be_missing: bool = False) -> np.ndarray:
        """Or, for the binomial family, the numbers of trials."""
        if isinstance(self.trials, str):
            return checks.positive(table, self.trials, "trials", may_be_missing)
        if self.area is None:
            return np.full(len(table), float(self.trials or 1))
        return checks.positive(table, self.area, "area", may_be_missing)

    def efforts(self, rows: np.ndarray) -> np.ndarray:
        """Surveyed rows' areas, times their chances of detection.

        A row that shows half its animals is as one of half the area, so the model is of the
        animals present. Numbers of trials cannot be scaled so: see `hidden_in`.
        """
        areas = self.areas(self.survey.frame.table.iloc[rows])
        if self.sightings is None or self.family.has_trials:
            return areas
        return areas * self.sightings.chances[rows]

    def hidden_in(self, stratum: Stratum, table: pd.DataFrame) -> np.ndarray:
        """`Sightings.hidden` for unsurveyed rows, if the model is of what would be seen there.

        Where its formula does not follow the covariates of detection, they are like the survey's.
        """
        if self.detection is None or self.sightings is None or not self.family.has_trials:
            return np.zeros((len(table), 0))
        if {*self.detection.covariates} <= {*self.formula.covariates}:
            return self.detection.sightings(table).hidden
        present = (stratum.counts + stratum.is_empty) / self.sightings.chances[stratum.rows]
        pooled = np.average(self.sightings.hidden[stratum.rows], axis=0, weights=present)
        return np.tile(pooled, (len(table), 1))

    def belongs(self, label: Label) -> np.ndarray:
        """Which rows of the model's own frame are in a stratum."""
        table, label = self.survey.frame.table, apart(label)[0]
        if label is None:
            return np.ones(len(table), dtype=bool)
        return table[self.strata_column].isin([label]).to_numpy()

    def split(self, table: pd.DataFrame, rows: np.ndarray) -> Iterator[tuple[Label, np.ndarray]]:
        """Rows that must be predicted, stratum by stratum."""
        for label, members in self._group(table, rows):
            if label not in self._labels:
                raise InputError(
                    f"Stratum '{label}' of '{self.strata_column}', on "
                    f"{checks.name_rows(table, members)}, was never surveyed. Merge it with a "
                    "surveyed stratum, or leave those rows out with frame= or zero weights."
                )
            yield from ((each, members) for each in self._of(label))

    def _group_size(self, chances: np.ndarray) -> float:
        frame, parts, trials = self.survey.frame, [], 0.0
        for stratum in {apart(label)[0]: each for label, each in self.strata.items()}.values():
            rows, cells = stratum.rows, frame.cells.take(stratum.rows)
            counts, sizes = frame.counts[rows], self.areas(frame.table.iloc[rows])
            efforts, blocks = sizes * chances[rows], cells.time_index
            if self.family.link_name == "log":
                efforts = efforts * np.exp(stratum.offset)
            if self.survey.repeats == "visits":
                # Two visits may count the same animals, so they differ less than two sites.
                visit = pd.Series(counts).groupby(cells.codes).cumcount().to_numpy()
                blocks = blocks + len(cells.times) * visit
            places = cells.sites[cells.site_index]
            parts.append(Counted(counts, efforts, blocks, places, stratum.design.matrix))
            trials += sizes.sum()
        failures = 1 - np.nansum(frame.counts) / trials
        return group_size(parts, failures if self.family.has_trials else 1)

    def _check_trials(self, frame: Frame) -> None:
        if self.trials is not None and not self.family.has_trials:
            raise InputError(f"trials= is for the binomial family, not the {self.family.name}.")
        if self.family.has_trials and self.area is not None:
            raise InputError("The binomial family takes trials=, and no area=. Leave that out.")
        if not isinstance(self.trials, str | None):
            check_count("trials, unless it names a column,", self.trials, 1)
        areas = self.areas(frame.table, may_be_missing=True)
        self.family.check_areas(frame.table, self.formula.response, frame.counts, areas)

    def _group(self, table: pd.DataFrame, rows: np.ndarray) -> Iterator[tuple[Label, np.ndarray]]:
        if len(rows) and self.strata_column is None:
            yield None, rows
        elif len(rows):
            values = checks.complete(table.iloc[rows], self.strata_column, "strata")
            codes, labels = pd.factorize(values, sort=True)
            for code, label in enumerate(labels):
                yield label, rows[codes == code]

    def _check_response(self, frame: Frame) -> None:
        response = self.formula.response
        if not frame.surveyed.any():
            raise InputError(
                f"The response '{response}' is missing on every row, so nothing was surveyed. "
                "Check that it is the right column."
            )
        if not self.family.is_linear and self.formula.is_transformed:
            raise InputError(
                f"The {self.family.name} family takes the response as it was measured, not "
                f"'{response}'."
            )
        self.family.check(frame.table, response, frame.counts)
        used = ("term", "coefficients", "lag", "distance", *RESERVED, *self.structure.parameters)
        if self.strata_column in used or (self.family.parts and self.strata_column == PART):
            raise InputError(
                f"The strata column '{self.strata_column}' has a name that results use. Rename it."
            )
        self._check_trials(frame)
        if self.detection is not None and self.formula.is_transformed:
            raise InputError(
                f"detection= cannot go with the transformed response '{response}'. Fit the "
                "untransformed column, with family='lognormal' in place of log()."
            )
        if self.area is not None and self.formula.is_transformed:
            raise InputError(
                f"area= cannot go with the transformed response '{response}'. Divide by the area "
                "inside the transform instead."
            )
        if self.strata_column in self.formula.covariates:
            raise InputError(
                f"'{self.strata_column}' is both strata= and in the formula, where it would be "
                "constant and so collinear with the intercept. Each stratum has its own "
                f"coefficients already: take it out of the formula, as in '{response} ~ 1'."
            )
