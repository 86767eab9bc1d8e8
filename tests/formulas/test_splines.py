"""Smooths' bases against mgcv, whose answers r/smooths.R wrote, and against their definitions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from stbayes.errors import InputError
from stbayes.formulas import splines
from stbayes.formulas.splines import MixedForm, Spline, default_size, least_size

FOLDER = Path(__file__).parent / "r"
ANSWERS = {
    formula: answer
    for name in ("smooths.json", "smooths_more.json")
    for formula, answer in json.loads((FOLDER / name).read_text("utf-8")).items()
}
SITES = pd.read_csv(FOLDER / "smooths.csv")
OLD = ~SITES["new"].to_numpy()
Y = SITES["y"].to_numpy()[OLD]
X, XZ = SITES[["x"]].to_numpy()[OLD], SITES[["x", "z"]].to_numpy()[OLD]
LEVELS = pd.get_dummies(SITES["g"]).to_numpy(float).T
EVERY_KIND = [("tp", X), ("cr", X), ("cc", X), ("tp", XZ)]


def form_of(values, kind="tp", size=None, centred=True, ends=None):
    size = size or default_size(kind, values.shape[1])
    return MixedForm(Spline(values, kind, size, ends), values, centred)


def grid(columns, rows):
    return np.indices((columns, rows), dtype=float).reshape(2, -1).T


def s(*names, by=None, **options):
    """A smooth's fixed and penalised columns at all the sites."""
    values = SITES[list(names)].to_numpy()
    form = form_of(values[OLD], **options)
    factor = 1 if by is None else np.asarray(by)[:, None]
    return factor * form.fixed(values), factor * form.penalised(values)


MODELS = {
    "y ~ s(x)": lambda: [s("x")],
    'y ~ s(x, k=6, bs="cr")': lambda: [s("x", kind="cr", size=6)],
    'y ~ s(day, bs="cc")': lambda: [s("day", kind="cc")],
    "y ~ g + s(x, by=g)": lambda: [s("x", by=level) for level in LEVELS],
    "y ~ s(x, by=w)": lambda: [s("x", by=SITES["w"], centred=False)],
    "y ~ s(x, z)": lambda: [s("x", "z")],
    'y ~ s(x) + s(z, bs="cr")': lambda: [s("x"), s("z", kind="cr")],
    'y ~ s(day, k=8, bs="cc")': lambda: [s("day", kind="cc", size=8, ends=(0, 365))],
    "y ~ s(x) + s(east, north)": lambda: [s("x"), s("east", "north")],
}


def mixed_fit(fixed, randoms, is_reml):
    """The log-likelihood, the residual variance, and each smooth's variance relative to that."""
    freedom = len(Y) - is_reml * fixed.shape[1]
    covariances = np.array([each @ each.T for each in randoms])

    def profile(logs):
        factor = cho_factor(np.eye(len(Y)) + np.tensordot(np.exp(logs), covariances, 1))
        solved = cho_solve(factor, fixed)
        residuals = Y - fixed @ np.linalg.solve(fixed.T @ solved, solved.T @ Y)
        variance = residuals @ cho_solve(factor, residuals) / freedom
        deviance = freedom * (np.log(2 * np.pi * variance) + 1)
        deviance += 2 * np.log(np.diag(factor[0])).sum()
        return deviance + is_reml * np.linalg.slogdet(fixed.T @ solved)[1], variance

    start = np.zeros(len(randoms))
    best = minimize(lambda logs: profile(logs)[0], start, method="SLSQP", tol=1e-9)
    return -best.fun / 2, profile(best.x)[1], np.exp(best.x)


def compared(formula):
    """What the fixtures hold, from a dense mixed model."""
    smooths = MODELS[formula]()
    parametric = LEVELS.T if "g +" in formula else np.ones((len(SITES), 1))
    fixed, randoms = [parametric, *(f for f, _ in smooths)], [r for _, r in smooths]
    fitted_columns = np.hstack(fixed)[OLD], [each[OLD] for each in randoms]
    _, variance, ratios = mixed_fit(*fitted_columns, is_reml=True)
    design, widths = np.hstack(fixed + randoms), [each.shape[1] for each in fixed + randoms]
    gram = design[OLD].T @ design[OLD]
    inverse = np.linalg.inv(gram + np.diag(np.repeat([*[0] * len(fixed), *1 / ratios], widths)))
    owners = np.repeat([*range(len(fixed)), *range(1, len(fixed))], widths)
    return {
        "mean": design @ inverse @ design[OLD].T @ Y,
        "se": np.sqrt(variance * (design @ inverse * design).sum(axis=1)),
        "edf": np.bincount(owners, np.diag(inverse @ gram))[1:],
        "ml_log_likelihood": mixed_fit(*fitted_columns, is_reml=False)[0],
    }


@pytest.mark.parametrize("formula", ANSWERS)
def test_fits_agree_with_mgcv(formula):
    ours, theirs = compared(formula), ANSWERS[formula]
    se = np.array(theirs["fitted_se"] + theirs["predicted_se"])
    assert_allclose((ours["mean"] - (theirs["fitted"] + theirs["predicted"])) / se, 0, atol=0.01)
    assert_allclose(ours["se"], se, rtol=0.002)
    assert_allclose(ours["edf"], list(theirs["edf"].values()), atol=0.01)
    assert ours["ml_log_likelihood"] == pytest.approx(theirs["ml_log_likelihood"], abs=0.001)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(("kind", "values"), EVERY_KIND)
def test_the_mixed_form_is_the_same_spline_with_the_same_penalty(kind, values, centred):
    form = form_of(values, kind, centred=centred)
    fixed, penalised = form.fixed(values), form.penalised(values)
    slopes = [] if kind == "cc" else list((values - values.mean(axis=0)).T)
    assert_allclose(list(fixed.T), [np.ones(len(values))] * (not centred) + slopes, atol=1e-12)
    assert (form.fixed_count, form.penalised_count) == (fixed.shape[1], penalised.shape[1])
    assert (penalised**2).sum(axis=1).mean() == pytest.approx(1)
    assert_allclose(np.triu(penalised.T @ penalised, 1), 0, atol=1e-9)
    columns, basis = np.hstack([fixed, penalised]), form.spline.basis(values)
    assert columns.shape[1] == basis.shape[1] - centred
    assert not centred or np.abs(columns.mean(axis=0)).max() < 1e-12
    weights = np.linalg.lstsq(basis, columns)[0]
    assert_allclose(basis @ weights, columns, atol=1e-9)
    penalty = weights.T @ form.spline.penalty @ weights
    expected = np.diag([0] * form.fixed_count + [1] * form.penalised_count)
    assert_allclose(penalty / penalty[-1, -1], expected, atol=1e-8)


@pytest.mark.parametrize(("kind", "values"), EVERY_KIND)
def test_the_order_of_the_rows_does_not_matter(kind, values):
    forward, backward = form_of(values, kind), form_of(values[::-1], kind)
    assert_array_equal(forward.penalised(values), backward.penalised(values))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("kind", splines.KINDS)
def test_one_covariate_may_have_any_unit_and_offset(kind, unit):
    moved = unit * (X + 1e6)
    assert_allclose(form_of(moved, kind).penalised(moved), form_of(X, kind).penalised(X), atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "values", "size"),
    [(kind, np.arange(13.0)[:, None], 7) for kind in splines.KINDS]
    + [("tp", grid(side, side), size) for side in (7, 15) for size in (11, 12, 13, 14)],
)
def test_rounding_does_not_turn_the_columns_of_symmetric_data(kind, values, size):
    form, moved = form_of(values, kind, size), values + 0.123456789
    other = form_of(moved, kind, size)
    assert_allclose(other.penalised(moved), form.penalised(values), atol=1e-8)
    assert_allclose(other.spline.basis(moved), form.spline.basis(values), atol=1e-8)


def test_lanczos_finds_the_repeated_eigenvalues_of_a_square_grid(monkeypatch):
    values = grid(18, 18)
    found = form_of(values).penalised(values)
    monkeypatch.setattr(splines, "eigsh", lambda matrix, *_, **__: np.linalg.eigh(matrix))
    assert_allclose(found, form_of(values).penalised(values), atol=1e-8)


def test_a_large_grid_gets_evenly_spread_knots():
    knots = splines._spread_subset(grid(2000, 50))
    assert len(np.unique(knots, axis=0)) == splines.MOST_KNOTS
    assert_allclose(np.histogram2d(*knots.T, bins=5)[0], 80, atol=4)


@pytest.mark.parametrize(("kind", "values"), EVERY_KIND)
def test_blocks_and_repeats_do_not_change_a_row(kind, values, monkeypatch):
    form = form_of(values, kind)
    whole = form.penalised(values)
    monkeypatch.setattr(splines, "_BLOCK_CELLS", 500)
    assert_allclose(form.penalised(np.tile(values, (2, 1))), np.tile(whole, (2, 1)), atol=1e-11)
    assert form.penalised(values[:0]).shape == (0, form.penalised_count)


@pytest.mark.parametrize(("kind", "values"), EVERY_KIND)
def test_the_least_size_works_with_as_few_values(kind, values):
    size = least_size(kind, values.shape[1])
    form = form_of(values[:size], kind, size)
    assert form.penalised_count == (2 if kind == "cc" else 1)
    assert np.isfinite(form.penalised(values)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, "ps", 10), "bs='ps' is not known"),
        ((XZ, "cr", 10), "takes one covariate"),
        ((np.hstack([X, XZ]), "tp", 10), "one covariate or two"),
        ((X, "cc", 3), "4 or more"),
        ((X.round(), "tp", 10), "there are 4"),
        ((np.vstack([X, [np.nan]]), "tp", 10), "missing or infinite"),
        ((np.vstack([X, [1e9]]), "tp", 10), "unevenly spread"),
        ((np.array([0, 0.3, 0.1 + 0.2, 1]), "cr", 4), "unevenly spread"),
        ((np.hstack([X, 2 * X + 1]), "tp", 10), "linear function of the other"),
        ((np.hstack([X, 0 * X + 0.1]), "tp", 10), "is constant"),
        ((X, "cr", 10, (0, 3)), "only a cyclic smooth"),
        ((X, "cc", 10, (3, 0)), "the smaller first"),
        ((X, "cc", 10, (0, 2)), "beyond the period's ends"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        Spline(*arguments)
