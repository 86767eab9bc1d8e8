"""Many real surveys in one call."""

import functools
import json
import os
import statistics
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, quoted, warn
from stbayes.runtime import Json, own_settings
from stbayes.studies.fingerprint import fingerprint
from stbayes.studies.workers import LOST, Cluster, Data, attempt, run_jobs
from stbayes.totals.results import SUMMARIES, check_totals
from stbayes.version import __version__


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
        for a survey that failed, or that lacks a time which others have.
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
        kept = totals[[name for name in SUMMARIES if name in totals]].reset_coords(drop=True)
        if "survey" in kept.dims:
            raise InputError("A batch has its own dimension 'survey'. Rename that column.")
        dates = [name for name in kept.coords if kept[name].dtype.kind == "M"]
        wanted = ("level", "quantity", "response")
        kept.attrs = {name: totals.attrs[name] for name in wanted if name in totals.attrs}
        return json.loads(json.dumps({**kept.to_dict(), "dates": dates}, default=str))

    outcome = attempt(work)
    return None if outcome.is_transient else list(outcome)


def _restore(record: Json) -> xr.Dataset:
    totals = xr.Dataset.from_dict(record)
    dates = {name: pd.to_datetime(totals[name].values, utc=True) for name in record["dates"]}
    return totals.assign_coords({name: each.tz_localize(None) for name, each in dates.items()})


def _grouping(totals: xr.Dataset) -> tuple[object, ...]:
    return tuple((n, totals[n].dtype.kind in "iuf" or totals[n].dtype.kind) for n in totals.dims)


def _content(survey: object) -> object:
    if isinstance(survey, list | tuple):
        return list(map(_content, survey))
    if isinstance(survey, str | Path) and os.path.isfile(survey):
        # A shapefile keeps its counts in a file of the same name beside it.
        files = (each for each in Path(survey).parent.iterdir() if each.stem == Path(survey).stem)
        return [each.read_bytes() for each in sorted(files) if each.is_file()]
    return survey
