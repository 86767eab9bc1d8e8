"""Ranking models by AIC and BIC."""

import inspect
import itertools
import math
from collections.abc import Container, Iterator, Mapping
from typing import Any, TypeAlias, cast

import xarray as xr

from stbayes.errors import (
    InputError,
    check_choice,
    check_count,
    warn_of_idle,
)
from stbayes.formulas.formula import Formula
from stbayes.progress import progress
from stbayes.result import Model
from stbayes.runtime import in_parallel
from stbayes.spacetime.checks.comparison import check_comparable, parameter_count
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.setup.options import idle_in_model
from stbayes.spacetime.setup.settings import choose
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.terms import field_of
from stbayes.terms.product_sum import ProductSum
from stbayes.totals.ranking import ranked

_OPTIONS = (
    "covariance",
    "space_corr",
    "time_corr",
    "anisotropy",
    "share_range",
    "variance",
    "family",
    "formula",
    "strata",
)
_MOST_MODELS = 1000

_Model: TypeAlias = Model[Specification, SpaceTimeFit]


def compare(
    fits: Mapping[str, SpaceTimeFit], asked: Mapping[str, Any], given: Container[str]
) -> xr.Dataset:
    """`asked` has the arguments of each one's total(), of which the user has `given` some."""
    check_comparable({name: (fit.spec, fit.method) for name, fit in fits.items()})
    if all(fit.spec.formula.is_transformed for fit in fits.values()):
        warn_of_idle(dict.fromkeys(asked, "with a transformed response, which has no total"), given)
    figures = {n: (f.loglik, parameter_count(f.spec, f.method), f.bic) for n, f in fits.items()}
    return ranked(
        fits, figures, lambda f: None if f.spec.formula.is_transformed else f.total(**asked)
    )


def fit_grid(
    model: _Model, method: str | None, options: Mapping[str, object]
) -> dict[str, SpaceTimeFit]:
    for name in options:
        check_choice("The setting to vary", name, _OPTIONS)
    lists = {n: list(v) if isinstance(v, list | tuple) else [v] for n, v in options.items()}
    if not lists or not all(lists.values()):
        raise InputError("Give lists to compare, as in space_corr=['exponential', 'gaussian'].")
    check_count("The number of models", math.prod(map(len, lists.values())), 1, _MOST_MODELS)
    models: dict[str, _Model] = {}
    seen, unused = set(), []
    defaults = inspect.signature(type(model)).parameters
    for values in itertools.product(*lists.values()):
        changes = dict(zip(lists, values, strict=True))
        settings = {**model.arguments, **changes, **_applicable(model, changes)}
        if {"formula", "strata"} & {*changes}:
            # Whether the strata matter may be the very question.
            settings["accept"] = model.accept | {"strata"}
        # An option that only some of the models use is not idle.
        is_latent = choose(settings)[0].is_latent
        unused.append(idle_in_model(settings["covariance"], settings["time"], is_latent))
        candidate = type(model)(**settings | {n: defaults[n].default for n in unused[-1]})
        spec = candidate.spec
        # Independent errors, say, are one model whatever the correlations.
        key = (
            spec.structure,
            spec.family,
            spec.formula.text,
            spec.strata_column,
            changes.get("variance"),
        )
        if key not in seen:
            seen.add(key)
            chosen = (
                {"variance": "by default"} if "variance" in changes and any(spec.spreads) else {}
            )
            name = _name(changes | chosen, field_of(spec.structure))
            models[name + "'" * sum(known.rstrip("'") == name for known in models)] = candidate
    warn_of_idle(unused[0], {name for name in lists if all(name in each for each in unused)})
    if method is None:
        method = "ml" if {"family", "formula", "strata"} & {*options} else model.spec.default_method
    check_comparable({name: (each.spec, method) for name, each in models.items()})

    costs = (s.cost for each in models.values() for s in each.spec.strata.values())
    with progress("Fitting", len(models)) as advance:

        def fit(each: _Model) -> Iterator[SpaceTimeFit]:
            yield each.fit(method)
            advance(1)

        runs = in_parallel(fit, models.values(), not any(cost.threaded for cost in costs))
    return {name: run[0] for name, run in zip(models, runs, strict=True)}


def _applicable(model: _Model, changes: Mapping[str, object]) -> dict[str, object]:
    """The fixed values that the changed model has a parameter for. Priors play no part."""
    formula = Formula(
        str(changes.get("formula", model.spec.formula.text)), model.spec.given, mixed=True
    )
    names = (*choose({**model.arguments, **changes})[1].parameters, "visit_var")
    names += tuple(f"{name}_var" for name in formula.intercepts)
    smooths = [each.label for each in formula.smooths]
    own = [each.name for each in cast(Any, {**model.arguments, **changes}["terms"]) or ()]
    own += [each.label for each in formula.slopes]
    for term in (t for each in model.spec.strata.values() for t in each.structure.terms):
        # A smooth by a factor has a curve for each level, in brackets.
        if term.name in (*own, *smooths) or term.name.rpartition("[")[0] in smooths:
            names += tuple(each.name for each in term.parameters)
    if "variance" not in changes:
        names += tuple(n for each in model.spec.strata.values() for n in each.structure.log_sd)
    fixed = {n: value for n, value in (model.arguments["fixed"] or {}).items() if n in names}
    return {"fixed": fixed, "priors": None}


def _name(changes: Mapping[str, object], structure: ProductSum) -> str:
    words = {n: str(getattr(value, "__name__", value)) for n, value in changes.items()}
    if "anisotropy" in words:
        words["anisotropy"] = "anisotropic" if structure.anisotropy else "isotropic"
    if "share_range" in words:
        words["share_range"] = "two ranges" if structure.has_two_ranges else "one range"
    if "variance" in words:
        words["variance"] = f"variance {changes['variance'] or 'constant'}"
    if "strata" in words:
        words["strata"] = "pooled" if changes["strata"] is None else f"by {words['strata']}"
    if "space_corr" in words and "time_corr" in words:
        words["space_corr"] += f" × {words.pop('time_corr')}"
    if structure.name == "independent":
        words = {
            n: w for n, w in words.items() if not n.endswith(("_corr", "anisotropy", "_range"))
        }
    return ", ".join(words.values()) or structure.name
