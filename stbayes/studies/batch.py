"""Many real surveys in one call."""

import contextlib
import functools
import json
import math
import os
import statistics
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, quoted, warn
from stbayes.runtime import Json, own_settings
from stbayes.studies.fingerprint import fingerprint
from stbayes.studies.workers import LOST, Cluster, Data, attempt, run_jobs
from stbayes.totals.grounds import GROUND_ALONG
from stbayes.totals.groups import MOST_JOINT
from stbayes.totals.joint import diagonal, places_of
from stbayes.totals.own_level import ALONG
from stbayes.totals.results import (
    EVIDENCE,
    FREEDOM,
    GROUND,
    MATRICES,
    ONLY_ZEROS,
    OWN_LEVEL,
    OWN_SE,
    SOURCES,
    SUMMARIES,
    check_totals,
    twin,
)
from stbayes.totals.times import SURVEY_TIMES
from stbayes.version import __version__

# What differences, ratios and trends need. Draws would swell the records.
_KEPT = (
    *SUMMARIES,
    *SOURCES,
    FREEDOM,
    OWN_LEVEL,
    OWN_SE,
    EVIDENCE[0],
    ONLY_ZEROS,
    GROUND,
    "surveyed",
)
_MOST_WITH_COVARIANCE = 500


@own_settings
def fit_surveys(
    surveys: Mapping[str, Data],
    estimator: Callable[[Data], xr.Dataset],
    *,
    workers: int | None = None,
    client: Cluster | None = None,
    path: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Apply one estimator to each of many surveys. One that fails does not stop the rest.

    Args:
        surveys: By name, whatever the estimator takes, such as a table or a file's path.
        estimator: A function of one of those that returns totals.
        workers, client, path: As in `run_study`.

    Returns:
        The totals over `survey`, with each one's `failure` and `warning` as text. They are NaN
        for a survey that failed, or that lacks a time which others have. `difference`, `ratio`
        and `trend` take the surveys as independent.
    """
    if not isinstance(surveys, Mapping) or not surveys or not callable(estimator):
        raise InputError("fit_surveys takes a dictionary of surveys by name, and a function.")

    def settings() -> dict[str, str]:
        shared = {"kind": "batch", "the stbayes version": __version__}
        return {**shared, "the estimator": fingerprint(estimator)}

    # A survey's content is part of its key, so one that has been corrected is fitted again.
    keys = [json.dumps([str(n), path and fingerprint(_content(s))]) for n, s in surveys.items()]
    fits = (functools.partial(_fit, estimator, survey) for survey in surveys.values())
    finished = run_jobs(dict(zip(keys, fits, strict=True)), settings, workers, client, path)
    records = [record or [None, LOST, ""] for record in finished.values()]
    names = pd.Index(list(surveys), name="survey", dtype=object, tupleize_cols=False)
    parts = {name: _restore(r[0]) for name, r in zip(names, records, strict=True) if r[0]}
    usual = statistics.mode(map(_grouping, parts.values())) if parts else None
    for name, record in zip(names, records, strict=True):
        if name in parts and _grouping(parts[name]) != usual:
            record[1] = "Its totals are grouped otherwise than most surveys'."
            del parts[name]
    # Each survey's covariance is padded to all the surveys' labels, which may be far too many.
    padded = math.prod(
        len({x for p in parts.values() for x in p[n].values}) for n, _ in usual or ()
    )
    if len(parts) * padded**2 > MOST_JOINT**2 or any("covariance" not in p for p in parts.values()):
        parts = {name: p[[n for n in _KEPT if n in p]] for name, p in parts.items()}
    blank = np.full(len(names), np.nan)
    result = xr.Dataset({"estimate": ("survey", blank)}, {"survey": names}, {"level": np.nan})
    if parts:
        labels = pd.Index(list(parts), name="survey", dtype=object, tupleize_cols=False)
        result = xr.concat(
            parts.values(), labels, data_vars="all", join="outer", combine_attrs="drop_conflicts"
        )
        result = result.reindex(survey=names)
    for index, name in ((1, "failure"), (2, "warning")):
        result[name] = ("survey", np.array([record[index] for record in records], dtype=object))
        if found := [each for each, record in zip(names, records, strict=True) if record[index]]:
            first = result[name].values[names.get_loc(found[0])]
            warn(f"There is a {name} for {quoted(found)}: see `{name}`. The first is: {first}")
    return result


def _fit(estimator: Callable[[Data], xr.Dataset], survey: Data) -> list[Json] | None:
    def work() -> Json:
        check_totals("The estimator's result", totals := estimator(survey))
        names = [name for name in _KEPT if name in totals.data_vars]
        kept = totals[names]
        if "covariance" in totals and totals["estimate"].size <= _MOST_WITH_COVARIANCE:
            with contextlib.suppress(InputError):  # The totals stand without it.
                kept = _with_covariance(totals, names)
        kept = kept.reset_coords(drop=True)
        if "survey" in kept.dims:
            raise InputError("A batch has its own dimension 'survey'. Rename that column.")
        dates = [name for name in kept.coords if kept[name].dtype.kind == "M"]
        wanted = ("level", "quantity", "response", ALONG, GROUND_ALONG, SURVEY_TIMES)
        kept.attrs = {name: totals.attrs[name] for name in wanted if name in totals.attrs}
        return json.loads(json.dumps({**kept.to_dict(), "dates": dates}, default=str))

    outcome = attempt(work)
    return None if outcome.is_transient else list(outcome)


def _with_covariance(totals: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Between the totals that are left, where the estimator has selected some."""
    kept = totals[[*names, *(name for name in MATRICES if name in totals)]]
    diagonal(kept["covariance"], kept["estimate"])  # Refuses one that has lost its labels.
    twinned = [name for name in kept["estimate"].coords if twin(name) in kept.dims]
    places = {twin(n): places_of(kept.get_index(twin(n)), kept[n]).values for n in twinned}
    return kept.isel(places)


def _restore(record: Json) -> xr.Dataset:
    totals = xr.Dataset.from_dict(record)
    dates = {name: pd.to_datetime(totals[name].values, utc=True) for name in record["dates"]}
    return totals.assign_coords({name: each.tz_localize(None) for name, each in dates.items()})


def _grouping(totals: xr.Dataset) -> tuple[tuple[Hashable, object], ...]:
    dims = totals["estimate"].dims
    return tuple((n, totals[n].dtype.kind in "iuf" or totals[n].dtype.kind) for n in dims)


def _content(survey: object) -> object:
    if isinstance(survey, list | tuple):
        return list(map(_content, survey))
    if isinstance(survey, str | Path) and os.path.isfile(survey):
        # A shapefile keeps its counts in a file of the same name beside it.
        files = (each for each in Path(survey).parent.iterdir() if each.stem == Path(survey).stem)
        return [each.read_bytes() for each in sorted(files) if each.is_file()]
    return survey
