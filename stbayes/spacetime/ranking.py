"""Ranking models by AIC and BIC, and refusing where those cannot be compared."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.covariance.structures import Structure
from stbayes.errors import InputError, check_choice, quoted
from stbayes.families.base import structure_for
from stbayes.families.counts import COUNT_FAMILIES
from stbayes.progress import progress
from stbayes.runtime import in_parallel
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.totals.results import SUMMARIES

if TYPE_CHECKING:
    from stbayes.spacetime.model import SpaceTimeModel

_OPTIONS = ("covariance", "space_corr", "time_corr", "anisotropy", "family", "formula", "strata")


def compare_models(
    fits: Mapping[str, SpaceTimeFit], *, by: Any = None, level: float = 0.90
) -> xr.Dataset:
    """Rank fits of the same data, the lowest AIC first. `stb.as_table` makes the result a table.

    Args:
        fits: By name. They must all be by ML, or all by REML with the same fixed effects.
        by, level: For each model's totals.

    Returns:
        `loglik`, the number of `parameters`, `aic`, `delta_aic`, `bic` and `converged` over
        `model`, and each model's totals.
    """
    if isinstance(fits, list | tuple):
        fits = {f"model {number}": fit for number, fit in enumerate(fits, 1)}
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, SpaceTimeFit) for f in fits.values())
    ):
        raise InputError("fits must be a dictionary of fits of space-time models, by name.")
    _check_comparable({name: (fit.model, fit.method) for name, fit in fits.items()})
    names, rows = sorted(fits, key=lambda name: fits[name].aic), []
    for fit in (fits[name] for name in names):
        ranking = {
            "loglik": fit.loglik,
            "parameters": fit._parameter_count,
            "aic": fit.aic,
            "delta_aic": fit.aic - fits[names[0]].aic,
            "bic": fit.bic,
            "converged": fit.converged,
        }
        row = xr.Dataset(ranking)
        if not fit._spec.formula.is_transformed:  # Such a response has no total.
            totals = fit.total(by, level=level)
            row = row.merge(totals[[n for n in SUMMARIES if n in totals]]).assign_attrs(
                totals.attrs
            )
        rows.append(row)
    labels = pd.Index(names, name="model", dtype=object)
    if not all("median" in row for row in rows):
        rows = [row.drop_vars("median", errors="ignore") for row in rows]
    return xr.concat(rows, labels, data_vars="all", join="outer", combine_attrs="drop_conflicts")


def fit_grid(
    model: "SpaceTimeModel", method: str | None, options: Mapping[str, Any]
) -> dict[str, SpaceTimeFit]:
    for name in options:
        check_choice("The setting to vary", name, _OPTIONS)
    lists = {n: list(v) if isinstance(v, list | tuple) else [v] for n, v in options.items()}
    if not lists or not all(lists.values()):
        raise InputError("Give lists to compare, as in space_corr=['exponential', 'gaussian'].")
    models: dict[str, SpaceTimeModel] = {}
    seen = set()
    for values in itertools.product(*lists.values()):
        changes = dict(zip(lists, values, strict=True))
        candidate = model._with(**changes, **_applicable(model, changes))
        spec = candidate._spec
        # Independent errors, say, are one model whatever the correlations.
        if (
            key := (spec.structure, spec.family, spec.formula.text, spec.strata_column)
        ) not in seen:
            seen.add(key)
            name = _name(changes, spec.structure)
            models[name + "'" * sum(known.rstrip("'") == name for known in models)] = candidate
    if method is None:
        method = "ml" if {"family", "formula", "strata"} & {*options} else model._default_method
    _check_comparable({name: (each, method) for name, each in models.items()})

    costs = (s.cost for each in models.values() for s in each._spec.strata.values())
    with progress("Fitting", len(models)) as advance:

        def fit(each: "SpaceTimeModel") -> Iterator[SpaceTimeFit]:
            yield each.fit(method)
            advance(1)

        runs = in_parallel(fit, models.values(), not any(cost.threaded for cost in costs))
    return {name: run[0] for name, run in zip(models, runs, strict=True)}


def _applicable(model: "SpaceTimeModel", changes: Mapping[str, Any]) -> dict[str, Any]:
    """The fixed values that the changed model has a parameter for. Priors play no part."""
    given = {**model._arguments, **changes}
    names = structure_for(given).parameters
    fixed = {name: value for name, value in (given["fixed"] or {}).items() if name in names}
    return {"fixed": fixed, "priors": None}


def _name(changes: Mapping[str, Any], structure: Structure) -> str:
    words = {n: str(getattr(value, "__name__", value)) for n, value in changes.items()}
    if "anisotropy" in words:
        words["anisotropy"] = "anisotropic" if structure.anisotropy else "isotropic"
    if "strata" in words:
        words["strata"] = "pooled" if changes["strata"] is None else f"by {words['strata']}"
    if "space_corr" in words and "time_corr" in words:
        words["space_corr"] += f" × {words.pop('time_corr')}"
    if structure.name == "independent":
        words = {
            n: w for n, w in words.items() if n not in ("space_corr", "time_corr", "anisotropy")
        }
    return ", ".join(words.values()) or structure.name


def _check_comparable(entries: Mapping[str, tuple["SpaceTimeModel", str]]) -> None:
    (first, (model, method)), *others = entries.items()
    if len(methods := {each for _, each in entries.values()}) > 1 or method not in ("reml", "ml"):
        raise InputError(
            f"Models can be ranked only if all are fitted by REML or all by ML, not by "
            f"{quoted(sorted(methods))}. Fit them again, or compare them with cross_validate()."
        )
    data, design = _contents(model)
    for name, (other, _) in others:
        other_data, other_design = _contents(other)
        families = {model._spec.family, other._spec.family}
        if len(families) > 1 and not families <= {*COUNT_FAMILIES}:
            if families & {*COUNT_FAMILIES}:
                raise InputError(
                    f"The likelihoods of {quoted(sorted(families))} are a probability and a "
                    "density, which cannot be ranked together. Use cross_validate()."
                )
            if method == "reml":
                raise InputError(f"REML cannot compare {quoted(sorted(families))}. Fit them by ML.")
        if data.shape != other_data.shape or not np.allclose(data, other_data, rtol=1e-9, atol=0):
            raise InputError(
                f"'{first}' and '{name}' were fitted to different data, so their likelihoods "
                "cannot be compared. Give both the same response, area and surveyed rows."
            )
        if method == "reml" and not _same_effects(design, other_design):
            raise InputError(
                f"'{first}' and '{name}' have different fixed effects, so their REML likelihoods "
                "cannot be compared. Fit them by ML."
            )


def _contents(model: "SpaceTimeModel") -> tuple[np.ndarray, np.ndarray]:
    """The response and the whole design, in an order that the table's own cannot change."""
    spec, frame = model._spec, model._spec.survey.frame
    surveyed, blocks = np.flatnonzero(frame.surveyed), []
    for stratum in spec.strata.values():
        blocks.append(np.zeros((len(surveyed), len(stratum.design.terms))))
        blocks[-1][np.searchsorted(surveyed, stratum.rows)] = stratum.design.matrix
    order = np.argsort(spec.surveyed_cells.codes)
    response = frame.counts[surveyed]
    if spec.family not in COUNT_FAMILIES:
        response = response / spec.areas(frame.table.iloc[surveyed])
    return response[order], np.hstack(blocks)[order]


def _same_effects(a: np.ndarray, b: np.ndarray) -> bool:
    """The same span, and the same determinant, which the restricted likelihood's constant has."""
    if a.shape != b.shape:
        return False
    (basis_a, triangle_a), (basis_b, triangle_b) = np.linalg.qr(a), np.linalg.qr(b)
    volumes = [np.log(abs(np.diagonal(each))).sum() for each in (triangle_a, triangle_b)]
    spans = np.allclose(basis_a @ (basis_a.T @ basis_b), basis_b, atol=1e-7)
    return bool(spans and abs(volumes[0] - volumes[1]) < 1e-6)
