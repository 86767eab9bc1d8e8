"""The frame: every site and time of the population, placed and matched with its count."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stbayes.errors import InputError, listing
from stbayes.survey import alignment
from stbayes.survey.cells import Cells
from stbayes.survey.intake import Intake
from stbayes.survey.outlines import MOST_OUTLINES, refuse_outlines
from stbayes.tables import checks, dates
from stbayes.tables.checks import Column

# Positions this close, relative to their size, differ only by a trip through a text file.
_ROUNDING = 1e-13
WHICH_REPEATS = (
    "If they are repeated counts of one site, give repeats='visits'. If they are distinct units, "
    "such as tows, that share coordinates, give repeats='units'."
)


@dataclass(frozen=True)
class Frame:
    """A table with each row's cell, and its count or NaN."""

    table: pd.DataFrame
    cells: Cells
    counts: np.ndarray
    # The counts as sums of the survey's own (n, n_own), unless this is the survey's own frame.
    sources: sparse.csr_array | None = None
    # The survey's row that each row is, or −1.
    match: np.ndarray | None = None
    # Codes, for these rows and the survey's, of labels that tell apart the units at one place.
    kinds: tuple[np.ndarray, np.ndarray] | None = None
    polygons: np.ndarray | None = None  # measured as `cells` are
    columns: tuple[Column, ...] = ()  # those in which the user gave the coordinates, if any
    # What `remainders.whereabouts` has found, for each column of areas.
    found: dict[Column, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def surveyed(self) -> np.ndarray:
        return ~np.isnan(self.counts)

    @property
    def lists_population(self) -> bool:
        """Whether there are more unsurveyed rows than a table of samples would have by mishap."""
        return bool(self.surveyed.mean() < 0.9)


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
        repeats: str | None = None,
    ) -> None:
        self._intake, self.repeats = intake, repeats
        self.x, self.y, self.time = x, y, time
        if pd.api.types.is_hashable(x) and pd.api.types.is_hashable(y) and x == y:
            raise InputError(f"x and y are both '{x}'. Name the two coordinate columns.")
        axes, self.has_dates = self._read(table)
        self.positions, self.axis_names = np.column_stack(axes[:2]), (x, y)
        self._known = [np.unique(_merge_rounding(axis)) for axis in axes]
        # The origin is a value of the data, so whole numbers and their differences stay exact.
        self._origin = [known[len(known) // 2] for known in self._known]
        given = intake.columns if intake else (x, y)
        self._columns = () if given[0] is None else given
        self.frame = Frame(table, self._cells(axes), counts, columns=self._columns)
        self.check_unique(self.frame)

    @property
    def origin(self) -> np.ndarray:
        """The point (2,) that cells measure their sites from."""
        return np.array(self._origin[:2])

    def locate(self, given: pd.DataFrame, within: float = alignment.SAME) -> Frame:
        """Place another table. Its rows that were surveyed take the survey's counts.

        A site may be off by rounding, `within` this share of the distance to the next.
        """
        if self._columns and not checks.has_geometry(given):
            checks.coordinates(given, *self._columns)
        table = self._intake(given) if self._intake else pd.DataFrame(given)
        checks.coordinates(table, self.x, self.y)
        axes = self._aligned(table, within)
        cells, own, surveyed = self._cells(axes), self.frame.cells, self.frame.surveyed
        kinds = None
        if self.repeats == "units" and cells.has_repeats:
            kinds = alignment.kinds(table, cells.codes, self.frame.table)
        match = own.locate(cells, kinds=kinds)
        sources = picking(match, (match >= 0) & surveyed[match], len(own))
        if self.repeats == "visits":
            # A frame that lists a site once gets the mean of its visits.
            order = np.argsort(~surveyed, kind="stable")
            first = order[np.unique(own.codes[order], return_index=True)[1]]
            site = np.unique(own.codes, return_inverse=True)[1]
            means = picking(site, surveyed * self.shares(self.frame), len(first)).T
            site = own.take(first).locate(cells)
            is_site = (match < 0) & (site >= 0)
            sources = sources + picking(site, is_site, len(first)) @ means
            match = np.where(is_site, first[site], match)
        counts = sources @ np.nan_to_num(self.frame.counts)
        counts = np.where(np.diff(sources.indptr), counts, np.nan)
        polygons = self._polygons(given, axes)
        return Frame(table, cells, counts, sources, match, kinds, polygons, self._columns)

    def part(self, frame: Frame, rows: np.ndarray) -> Frame:
        """Some rows of a frame, each with the count that it has there."""
        match, sources = frame.match, frame.sources
        if match is None or sources is None:
            match = np.arange(len(frame.table))
            sources = picking(match, frame.surveyed, len(match))
        return Frame(
            frame.table.iloc[rows],
            frame.cells.take(rows),
            frame.counts[rows],
            sources[rows],
            match[rows],
            columns=frame.columns,
        )

    def repeated_places(self, table: pd.DataFrame) -> int:
        """How many rows of a table without times share their place with an earlier row."""
        first = self.frame.table[self.time].iloc[[0] * len(table)].array
        cells = self.locate(table.assign(**{str(self.time): first})).cells
        return len(cells) - len(cells.sites)

    def shares(self, frame: Frame) -> np.ndarray:
        """What each row (n,) counts for in a total. A site's visits share it out between them."""
        if self.repeats != "visits":
            return np.ones(len(frame.table))
        visits = pd.Series(frame.surveyed).groupby(frame.cells.codes)
        made, listed = (visits.transform(how).to_numpy() for how in ("sum", "size"))
        return np.where(made > 0, frame.surveyed / np.maximum(made, 1), 1 / listed)

    def sites_of(self, frame: Frame) -> np.ndarray:
        """A frame's distinct sites (S, 2) in the user's coordinates, which cells are not."""
        return frame.cells.sites + self._origin[:2]

    def rows_at(self, time: object, frame: Frame | None = None) -> np.ndarray:
        """A frame's rows at one time: by default, the survey's own at the last."""
        frame = frame or self.frame
        cells = frame.cells
        if time is None:
            return np.flatnonzero(cells.time_index == len(cells.times) - 1)
        if self.time is None:
            raise InputError("This model has no time column, so leave out time=.")
        values = frame.table[self.time]
        time = time.values[()] if isinstance(time, xr.DataArray) else time
        rows = np.flatnonzero((values == time) | (values.astype(str) == str(time)))
        if not len(rows):
            known = listing(values.drop_duplicates().sort_values().astype(str), 12)
            raise InputError(f"There is no {self.time} {time!r} in the data. There are {known}.")
        return rows

    def check_unique(self, frame: Frame) -> None:
        codes = frame.cells.codes
        repeated = pd.Series(codes).duplicated(keep=False).to_numpy()
        if not repeated.any() or self.repeats:
            return
        first = checks.name_rows(frame.table, codes == codes[repeated][0])
        what = f"site ('{self.x}', '{self.y}')"
        cure = "If they are slips, keep one row for each: add up or remove the repeats"
        if self.time is None:
            cure += ", or name the time column with time="
        else:
            what += f" and time ('{self.time}')"
        raise InputError(
            f"The same {what} is repeated on {first}; {repeated.sum():,} rows are affected in "
            f"all. {cure}. {WHICH_REPEATS}"
        )

    def refuse_outlines(self, table: pd.DataFrame) -> None:
        """A few shapes that each hold many sites are no frame of cells."""
        if not checks.has_geometry(table) or len(table) > MOST_OUTLINES * len(self._known[2]):
            return
        if self._intake and (shapes := self._intake.shapes(table)) is not None:
            refuse_outlines(table, shapes, np.unique(self.positions, axis=0))

    def _aligned(self, table: pd.DataFrame, within: float) -> list[np.ndarray]:
        """Another table's x, y and time, made exactly the survey's where they mean the same."""
        (x, y, times), has_dates = self._read(table)
        if has_dates != self.has_dates:
            kind = "dates" if self.has_dates else "numbers"
            raise InputError(f"Column '{self.time}' must hold {kind}, as it does in the survey.")
        if has_dates:
            both = (dates.as_times(each, self.time) for each in (table, self.frame.table))
            times = alignment.in_days(*both)
        else:
            times = alignment.same_times(times, self._known[2])
        index, sites = pd.factorize(_snap(x, self._known[0]) + 1j * _snap(y, self._known[1]))
        known = np.unique(self.sites_of(self.frame) @ [1, 1j])
        sites = alignment.same_sites(sites, known, within, self.frame.lists_population)[index]
        return [sites.real, sites.imag, times]

    def _polygons(self, table: pd.DataFrame, axes: list[np.ndarray]) -> np.ndarray | None:
        """A frame's cells, if it has their outlines in the plane of the sites."""
        if not self._intake or not checks.has_geometry(table):
            return None
        import shapely

        if (shapely.get_dimensions(table.geometry.to_numpy()) != 2).any():
            return None
        if (shapes := self._intake.shapes(table)) is None:
            # Columns beside a geometry need not be in its system.
            shapes = table.geometry.to_numpy()
            if not shapely.intersects_xy(shapely.envelope(shapes), *axes[:2]).all():
                return None
        return shapely.transform(shapes, lambda points: points - self.origin)

    def _read(self, table: pd.DataFrame) -> tuple[list[np.ndarray], bool]:
        axes = [checks.numbers(table, self.x, "x"), checks.numbers(table, self.y, "y")]
        if self.time is None:
            return [*axes, np.zeros(len(table))], False
        times, has_dates = dates.times(table, self.time)
        return [*axes, times], has_dates

    def _cells(self, axes: list[np.ndarray]) -> Cells:
        parts = zip(axes, self._known, self._origin, strict=True)
        places = (_snap(axis, known) - origin for axis, known, origin in parts)
        return Cells.from_points(*places)


def picking(columns: np.ndarray, weights: np.ndarray, width: int) -> sparse.csr_array:
    """A matrix in which each row has one weight, in its own column. Zeros are not stored."""
    rows = np.flatnonzero(weights)
    entries = weights[rows].astype(float), (rows, columns[rows])
    return sparse.csr_array(entries, shape=(len(columns), width))


def _merge_rounding(values: np.ndarray) -> np.ndarray:
    """The distinct values, less those that only rounding sets apart from the one before."""
    distinct = np.unique(values)
    return distinct[np.append(True, np.diff(distinct) > _ROUNDING * abs(distinct).max())]


def _snap(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
    return np.where(abs(values - nearest) <= _ROUNDING * abs(known).max(), nearest, values)
