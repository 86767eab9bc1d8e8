"""The frame: every site and time of the population, placed and matched with its count."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stbayes.errors import InputError, listing
from stbayes.survey.cells import Cells
from stbayes.survey.intake import Intake
from stbayes.survey.outlines import MOST_OUTLINES, refuse_outlines
from stbayes.tables import checks, dates
from stbayes.tables.checks import Column

# Positions this close, relative to their size, differ only by a trip through a text file.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Frame:
    """A table with each row's cell, and its count or NaN."""

    table: pd.DataFrame
    cells: Cells
    counts: np.ndarray

    @property
    def surveyed(self) -> np.ndarray:
        return ~np.isnan(self.counts)


class Survey:
    """The user's table, checked. It places other tables on the same sites and times."""

    def __init__(
        self,
        table: pd.DataFrame,
        counts: np.ndarray,
        x: Column,
        y: Column,
        time: Column | None,
        intake: Intake | None = None,
    ) -> None:
        self._intake = intake
        self.x, self.y, self.time = x, y, time
        if pd.api.types.is_hashable(x) and pd.api.types.is_hashable(y) and x == y:
            raise InputError(f"x and y are both '{x}'. Name the two coordinate columns.")
        axes, self.has_dates = self._read(table)
        self.positions, self.axis_names = np.column_stack(axes[:2]), (x, y)
        self._known = [np.unique(_merge_rounding(axis)) for axis in axes]
        # The origin is a value of the data, so whole numbers and their differences stay exact.
        self._origin = [known[len(known) // 2] for known in self._known]
        self.frame = Frame(table, self._cells(axes), counts)
        self.check_unique(self.frame)

    def locate(self, table: pd.DataFrame) -> Frame:
        """Place another table. Its rows that were surveyed take the survey's counts."""
        table = self._intake(table) if self._intake else pd.DataFrame(table)
        axes, has_dates = self._read(table)
        if has_dates != self.has_dates:
            kind = "dates" if self.has_dates else "numbers"
            raise InputError(f"Column '{self.time}' must hold {kind}, as it does in the survey.")
        cells = self._cells(axes)
        match = self.frame.cells.locate(cells)
        return Frame(table, cells, np.where(match >= 0, self.frame.counts[match], np.nan))

    def sites_of(self, frame: Frame) -> np.ndarray:
        """A frame's distinct sites (S, 2) in the user's coordinates, which cells are not."""
        return frame.cells.sites + self._origin[:2]

    def rows_at(self, time: object) -> np.ndarray:
        """The frame's rows at one time: by default, the last."""
        cells = self.frame.cells
        if time is None:
            return np.flatnonzero(cells.time_index == len(cells.times) - 1)
        if self.time is None:
            raise InputError("This model has no time column, so leave out time=.")
        values = self.frame.table[self.time]
        rows = np.flatnonzero((values == time) | (values.astype(str) == str(time)))
        if not len(rows):
            known = listing(values.drop_duplicates().sort_values().astype(str), 12)
            raise InputError(f"There is no {self.time} {time!r} in the data. There are {known}.")
        return rows

    def check_unique(self, frame: Frame) -> None:
        codes = frame.cells.codes
        repeated = pd.Series(codes).duplicated(keep=False).to_numpy()
        if not repeated.any():
            return
        first = checks.name_rows(frame.table, codes == codes[repeated][0])
        what = f"site ('{self.x}', '{self.y}')"
        cure = "Keep one row for each: add up or remove the repeats"
        if self.time is None:
            cure += ", or name the time column with time="
        else:
            what += f" and time ('{self.time}')"
        raise InputError(
            f"The same {what} is repeated on {first}; {repeated.sum():,} rows are affected in "
            f"all. {cure}."
        )

    def refuse_outlines(self, table: pd.DataFrame) -> None:
        """A few shapes that each hold many sites are no frame of cells."""
        if not checks.has_geometry(table) or len(table) > MOST_OUTLINES * len(self._known[2]):
            return
        if self._intake and (shapes := self._intake.shapes(table)) is not None:
            refuse_outlines(table, shapes, np.unique(self.positions, axis=0))

    def _read(self, table: pd.DataFrame) -> tuple[list[np.ndarray], bool]:
        axes = [checks.numbers(table, self.x, "x"), checks.numbers(table, self.y, "y")]
        if self.time is None:
            return [*axes, np.zeros(len(table))], False
        times, has_dates = dates.times(table, self.time)
        return [*axes, times], has_dates

    def _cells(self, axes: list[np.ndarray]) -> Cells:
        parts = zip(axes, self._known, self._origin, strict=True)
        return Cells.from_points(*(_snap(axis, known) - origin for axis, known, origin in parts))


def _merge_rounding(values: np.ndarray) -> np.ndarray:
    """The distinct values, less those that only rounding sets apart from the one before."""
    distinct = np.unique(values)
    return distinct[np.append(True, np.diff(distinct) > _ROUNDING * abs(distinct).max())]


def _snap(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
    return np.where(abs(values - nearest) <= _ROUNDING * abs(known).max(), nearest, values)
