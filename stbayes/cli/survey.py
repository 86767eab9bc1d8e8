"""The table that `stbayes total` fits: joined to its list of sites, and with times to forecast."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import stbayes as stb
from stbayes.errors import quoted, warn
from stbayes.formulas.formula import Formula
from stbayes.survey import flags, forecasts, matching
from stbayes.survey.detection import covariates_of
from stbayes.survey.slips.review import announce
from stbayes.survey.slips.slip import label
from stbayes.tables import checks, dates, names, origins


class Roles(NamedTuple):
    """The columns that a command names."""

    response: list[str]
    counted: list[str]  # every count
    needed: list[str]  # on the rows that are predicted too
    every: list[str]
    factors: set[str]  # those that the formula declares

    @classmethod
    def of(
        cls,
        tables: Sequence[pd.DataFrame],
        settings: Mapping[str, Any],
        classes: Sequence[str],
        for_totals: Sequence[str | None],
    ) -> "Roles":
        columns: list[checks.Column] = []
        for table in tables:
            columns += [n for n in table.columns if names.match(n, columns) not in columns]
        header = pd.DataFrame(columns=columns)
        formula = Formula(settings["formula"], header, mixed=True)
        used = [*formula.covariates, *formula.offset_columns, *for_totals]
        used += [settings[name] for name in ("area", "strata", "trials")]
        for text in (str(settings[name]).strip() for name in ("variance", "positive")):
            if right := text.partition("~")[2]:
                used += Formula(f"{formula.response} ~{right}", header, mixed=True).covariates
        needed = [name for name in dict.fromkeys(used) if name and name != settings["time"]]
        others = [settings[name] for name in ("x", "y", "time", "surveyed") if settings[name]]
        others += [*formula.groupings, *covariates_of(settings["detection"])]
        counted = [*formula.response_columns, *classes]
        every = [*counted, *needed, *others]
        return cls(formula.response_columns, counted, needed, every, formula.declared_factors)


def joined(
    sites: pd.DataFrame,
    counts: pd.DataFrame,
    site: list[str],
    settings: Mapping[str, Any],
    roles: Roles,
    merge_spellings: bool,
) -> pd.DataFrame:
    sites, counts = (names.as_asked(table, [*site, *roles.every]) for table in (sites, counts))
    if misplaced := [name for name in dict.fromkeys(roles.counted) if name in sites.columns]:
        raise stb.InputError(
            f"The list of sites, {_file(sites)}, has the column {quoted(misplaced)}, which could "
            "pass for counts of sites that were not surveyed. Remove or rename it there. The file "
            "of counts comes first, and the list after --sites."
        )
    table = stb.build_frame(
        sites,
        counts,
        site=site,
        time=settings["time"],
        repeats=settings["repeats"],
        merge_spellings=merge_spellings,
        must_agree=roles.every,
    )
    _check_places(sites, site, settings)
    if settings["surveyed"] is None:
        _warn_of_blanks(table, roles.response, settings["time"])
    return table


def _warn_of_blanks(table: pd.DataFrame, response: list[str], time: str | None) -> None:
    """Where only the surveyed sites have a line, a blank count may well stand for zero."""
    has_line, is_blank = _has_line(table), table[response].isna().all(axis=1).to_numpy()
    period = np.zeros(len(table), int) if time is None else pd.factorize(table[time])[0]
    is_partial = np.isin(period, period[~has_line]) & np.isin(period, period[~is_blank])
    if (doubtful := has_line & is_blank & is_partial).any():
        warn(
            f"{quoted(response)} is blank on {checks.name_rows(table, doubtful)}, which is taken "
            "as not surveyed, although other unsurveyed sites have no line there. If nothing was "
            "seen, write 0, or the total will be too high. If not surveyed, remove the line."
        )


def _has_line(table: pd.DataFrame) -> np.ndarray:
    """Which rows of a join are in the file of counts."""
    return np.asarray(table.index.get_level_values(-1) > 0)


def _file(table: pd.DataFrame, which: int = 0) -> str:
    return list(origins.files(table.index).values())[which][1]


def _check_places(sites: pd.DataFrame, site: list[str], settings: Mapping[str, Any]) -> None:
    axes = {role: settings[role] for role in "xy" if settings[role]}
    if not axes and not checks.has_geometry(sites):
        raise stb.InputError(
            f"The list of sites, {_file(sites)}, has no geometry. Name its coordinate columns "
            "with --x and --y."
        )
    for role, name in axes.items():
        checks.column(sites, name, f"{role} in {_file(sites)}")
    places = [checks.numbers(sites, name, role) for role, name in axes.items()]
    if settings["repeats"] == "visits":
        (named,) = matching.numbered([sites], site, False)
        at = pd.Series(named).groupby(places or sites.geometry.to_wkb().to_numpy())
        if (shared := (at.transform("nunique") > 1).to_numpy()).any():
            raise stb.InputError(
                f"Different sites lie at one place, on {checks.name_rows(sites, shared)}, and "
                "--repeats visits would take them as one. Give each its own coordinates."
            )


def check_predictable(
    table: pd.DataFrame, sites: pd.DataFrame, roles: Roles, weights: str | None
) -> None:
    """Before a fit, refuse a column that the list of sites lacks, or leaves blank."""
    is_used = np.ones(len(table), dtype=bool)
    if weights is not None and weights in table.columns:
        is_used = (table[weights] != 0).to_numpy()
    is_added = is_used & ~_has_line(table)
    for name in (name for name in roles.needed if name in table.columns):
        if names.match(name, sites.columns) in sites.columns:
            checks.complete(table[[name]][is_used].droplevel(-1), name, "which the total needs")
        elif is_added.any():
            raise stb.InputError(
                f"Column '{name}' has no value for the sites that were not surveyed, on "
                f"{checks.name_rows(table, is_added)}, and the total needs one. Move it from "
                f"{_file(table, 1)} to the list of sites, or do without it. If it changes over "
                "time, give that list the time column and a row for each site and time."
            )


class Forecast:
    """The times of --forecast. `remarks` says which of them had a survey."""

    def __init__(
        self,
        texts: Sequence[str],
        table: pd.DataFrame,
        site: list[str],
        settings: Mapping[str, Any],
        roles: Roles,
    ) -> None:
        self._site, self._settings, self._roles = site, settings, roles
        table, time = names.as_asked(table, roles.every), settings["time"]
        times = dates.as_times(table, time)
        if times.dtype.kind != "M":
            checks.numbers(table, time, "time")
        counts = flags.applied(table, settings["surveyed"], roles.response)[roles.response]
        is_surveyed = counts.notna().all(axis=1).to_numpy()
        self._times = forecasts.read_times(texts, times)
        if time in roles.factors and not self._times.isin(times[is_surveyed]).all():
            raise stb.InputError(
                f"factor({time}) gives each surveyed time a mean of its own, and says nothing of "
                "any other. For --forecast, take it out of the formula."
            )
        announce(
            forecasts.far_from_surveys(self._times, times[is_surveyed]), settings["accept"] or ()
        )
        self._is_census = bool(is_surveyed.all())
        self.remarks = [
            f"{time} {label(each)} was surveyed, so --forecast adds nothing for it. Its total "
            "rests on its own counts, and is no forecast."
            for each in self._times.intersection(times[is_surveyed].unique())
        ]

    def of_survey(self, table: pd.DataFrame) -> pd.DataFrame:
        longer = self._extended(table, self._site)
        # The blank rows would hide this from the model.
        if self._is_census and len(longer) > len(table):
            checks.warn_of_census(" + ".join(self._roles.response))
        return longer

    def of_frame(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._extended(table, [])

    def _extended(self, table: pd.DataFrame, site: list[str]) -> pd.DataFrame:
        settings, roles = self._settings, self._roles
        table = names.as_asked(table, roles.every)
        place = site or [settings[n] for n in "xy" if settings[n]]
        if not place and not checks.has_geometry(table):
            raise stb.InputError("Name the coordinate columns with --x and --y.")
        needed = [*roles.needed, *(settings[name] for name in "xy")]
        blank = [*roles.counted, settings["surveyed"]]
        is_once = settings["repeats"] == "visits"
        return forecasts.with_times(
            table, settings["time"], self._times, place, needed, blank, is_once
        )
