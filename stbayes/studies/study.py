"""How well estimators do on simulated surveys."""

import copy
import functools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from stbayes.errors import InputError, check_count, warn
from stbayes.runtime import Json, own_settings
from stbayes.studies.fingerprint import fingerprint
from stbayes.studies.workers import LOST, Cluster, Data, attempt, run_jobs
from stbayes.version import __version__

Truth: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
Scenario: TypeAlias = Callable[[np.random.Generator], tuple[Data, Truth]]
Estimator: TypeAlias = Callable[[Data], xr.Dataset | Mapping[str, xr.Dataset]]

METRICS = ("bias", "rmspe", "coverage", "length")
_ENDS = ("estimate", "lower", "upper")
_MOST_REPLICATES = 100_000


@own_settings
def run_study(
    scenario: Scenario[Data] | Mapping[str, Scenario[Data]],
    estimators: Mapping[str, Estimator[Data]],
    replicates: int = 500,
    *,
    seed: int = 0,
    workers: int | None = None,
    client: Cluster | None = None,
    path: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Apply estimators to simulated data, and measure them against the truth.

    Args:
        scenario: A function of a NumPy generator that returns (data, truth), or a dictionary of
            those by `setting`. The truth is a number, a DataArray like the totals, or a
            dictionary by `target` of numbers or arrays, whose entries are pooled.
        estimators: By name, functions of the data that return totals, or a dictionary of them.
        replicates: For each setting, up to 100,000.
        seed: Replicate i of every setting draws from the generator seeded with (seed, i).
        workers: Local processes, up to 256. The default is one a core; 1 runs in this process.
        client: A Dask client, or the address of a scheduler, to run on instead.
        path: A file to save each replicate in. A run with the same path resumes or extends it.

    Returns:
        `bias`, `rmspe`, `coverage`, `length` and `failure_rate`, each with its Monte Carlo error
        as `<name>_se`; the mean `truth`; and each `replicate`'s `error`, `failure` and `warning`.
    """
    check_count("replicates", replicates, 2, _MOST_REPLICATES)
    check_count("seed", seed, 0)
    scenarios = dict(scenario) if isinstance(scenario, Mapping) else {"": scenario}
    for argument, given in (("scenario", scenarios), ("estimators", estimators)):
        if not isinstance(given, Mapping) or not given or not all(map(callable, given.values())):
            raise InputError(f"{argument} must be a dictionary of functions, by name.")

    def settings() -> dict[str, str]:
        each = {f"the scenario {name}".strip(): fingerprint(s) for name, s in scenarios.items()}
        shared = {"kind": "study", "the seed": str(seed), "the stbayes version": __version__}
        return {**shared, "the estimators": fingerprint(estimators), **each}

    jobs = {
        json.dumps([str(name), i]): functools.partial(_replicate, each, estimators, seed, i)
        for name, each in scenarios.items()
        for i in range(replicates)
    }
    lost = {"truth": {}, "results": [[{}, LOST, ""]] * len(estimators)}
    finished = run_jobs(jobs, settings, workers, client, path)
    records = [record or lost for record in finished.values()]
    axes = {"setting": [*scenarios], "replicate": range(replicates), "estimator": [*estimators]}
    result = _summarise(records, axes).assign_attrs(seed=int(seed), quantity="study")
    if (failures := result["failure"].values[result["failure"].values != ""]).size:
        warn(
            f"{failures.size:,} of {result['failure'].size:,} estimates failed, and the other "
            f"figures are of the rest. See `failure`. The first was: {failures[0]}"
        )
    return result if isinstance(scenario, Mapping) else result.squeeze("setting", drop=True)


def _replicate(
    scenario: Scenario[Data], estimators: Mapping[str, Estimator[Data]], seed: int, number: int
) -> Json:
    def make() -> tuple[Data, Truth, dict[str, np.ndarray]]:
        data, truth = scenario(np.random.default_rng([seed, number]))
        return data, truth, _targets(truth, truth)

    made = attempt(make)
    if made.value is None:
        error = f"In the scenario: {made.error}"
        return {"truth": {}, "results": [[{}, error, ""]] * len(estimators)}
    data, truth, targets = made.value

    def score(estimator: Estimator[Data]) -> dict[str, list[float]]:
        totals = estimator(copy.deepcopy(data))
        if isinstance(truth, Mapping):
            ends = [_targets({t: totals[t][name] for t in truth}, truth) for name in _ENDS]
        else:
            ends = [_targets(totals[name], truth) for name in _ENDS]
        return {key: _score(true, *(each[key] for each in ends)) for key, true in targets.items()}

    outcomes = [attempt(functools.partial(score, each)) for each in estimators.values()]
    if any(each.is_transient for each in outcomes):
        return None
    labels = truth[truth.dims[0]] if isinstance(truth, xr.DataArray) and truth.ndim == 1 else None
    return {
        "dimension": "target" if labels is None else str(labels.name),
        "dates": labels is not None and labels.dtype.kind == "M",
        "truth": {label: float(values.mean()) for label, values in targets.items()},
        "results": [[each.value or {}, each.error, each.warning] for each in outcomes],
    }


def _targets(values: Any, truth: Truth) -> dict[str, np.ndarray]:
    """Values by the JSON of each target's label."""
    if isinstance(truth, Mapping):
        return {json.dumps(str(name)): np.ravel(values[name]).astype(float) for name in truth}
    if isinstance(truth, xr.DataArray) and truth.ndim:
        series = values.sel(truth.indexes).transpose(*truth.dims).to_series()
        labels = (", ".join(map(str, k)) if truth.ndim > 1 else k for k in series.index.tolist())
        keys = (json.dumps(label, default=str) for label in labels)
        return dict(zip(keys, map(np.ravel, series), strict=True))
    return {"null": np.ravel(values).astype(float)}


def _score(
    truth: np.ndarray, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[float]:
    if estimate.shape != truth.shape:
        raise InputError(f"The estimator gave {estimate.size} values for {truth.size} true ones.")
    if not np.isfinite([truth, estimate, lower, upper]).all():
        raise ArithmeticError("The estimate, its interval or the truth is not finite.")
    # Rounding must not fail a census, whose interval has no width.
    errors, leeway = estimate - truth, 1e-12 * abs(truth)
    is_covered = (lower - leeway <= truth) & (truth <= upper + leeway)
    return [float(each.mean()) for each in (errors, errors**2, is_covered, upper - lower)]


def _summarise(records: list[Json], axes: Mapping[str, Sequence[object]]) -> xr.Dataset:
    found = dict.fromkeys(label for record in records for label in record["truth"])
    labels = list(found) or ["null"]
    target = next((record["dimension"] for record in records if record["truth"]), "target")
    axes = {**axes, target: list(map(json.loads, labels))}
    coords = {name: pd.Index(values, tupleize_cols=False) for name, values in axes.items()}
    if any(record.get("dates") for record in records):
        coords[target] = pd.to_datetime(coords[target])

    def labelled(values: ArrayLike, *dimensions: str, dtype: DTypeLike = float) -> xr.DataArray:
        names = ("setting", "replicate", *dimensions)
        array = np.array(values, dtype=dtype).reshape([len(coords[name]) for name in names])
        return xr.DataArray(array, {name: np.asarray(coords[name]) for name in names}, names)

    results = [result for record in records for result in record["results"]]
    scores = np.array([[r[0].get(label, [np.nan] * 4) for label in labels] for r in results])
    each = {name: labelled(scores[..., i], "estimator", target) for i, name in enumerate(METRICS)}
    failure = labelled([result[1] for result in results], "estimator", dtype=object)
    warning = labelled([result[2] for result in results], "estimator", dtype=object)
    study = xr.Dataset()
    for name, values in {**each, "failure_rate": (failure != "").astype(float)}.items():
        count = values.count("replicate")
        study[name] = mean = values.sum("replicate") / count.where(count > 0)
        squares = ((values - mean) ** 2).sum("replicate")
        study[f"{name}_se"] = np.sqrt(squares / (count * (count - 1)).where(count > 1))
    study["rmspe"] = np.sqrt(study["rmspe"])
    study["rmspe_se"] /= 2 * study["rmspe"].where(study["rmspe"] > 0, 1)  # the delta method
    truth = [[record["truth"].get(label, np.nan) for label in labels] for record in records]
    study["truth"] = labelled(truth, target).mean("replicate")
    study.update({"error": each["bias"], "failure": failure, "warning": warning})
    return study.squeeze(target, drop=True) if labels == ["null"] else study
