"""Every solver against the plain dense computation."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stbayes.solvers import dense, grid
from stbayes.solvers.choice import SOLVERS
from stbayes.survey.cells import Cells
from stbayes.terms.product_sum import VARIANCES, ProductSum
from stbayes.terms.structure import Structure
from tests import plain
from tests.surveys import PARAMS, PRODUCT_SUM, model, simulate

every_solver = pytest.mark.parametrize("solver", ["dense", "grid", "filter"])


def check(table, params, solver, covariance="product_sum", method="reml", **correlations):
    fitted = model(table, covariance=covariance, solver=solver, fixed=params, **correlations)
    with jax.enable_x64():
        value, slopes = jax.value_and_grad(fitted.log_likelihood)(params, method)
    assert_allclose(value, plain.log_likelihood(table, params, method, **correlations), rtol=1e-8)
    expected = plain.gradient(table, params, method, **correlations)
    floor = 1e-10 * max(map(abs, expected.values()))
    for name in params:
        assert_allclose(slopes[name], expected[name], rtol=1e-6, atol=floor, err_msg=name)
    totals = fitted.fit(method).total()
    estimate, spread = plain.totals(table, params, plain.indicators(table["t"]), **correlations)
    assert_allclose(totals["estimate"], estimate, rtol=1e-8)
    assert_allclose(totals["covariance"], spread, rtol=1e-8, atol=1e-9 * spread.max() + 1e-18)


@every_solver
@pytest.mark.parametrize("covariance", PARAMS)
def test_each_structure(table, solver, covariance):
    check(table, PARAMS[covariance], solver, covariance)


def test_diagonal_solver(table):
    check(table, PARAMS["independent"], "diagonal", "independent")


@every_solver
def test_maximum_likelihood(table, solver):
    check(table, PRODUCT_SUM, solver, method="ml")


@every_solver
def test_lattice_with_repeated_eigenvalues(solver):
    table = simulate(lattice=True)
    check(table, PRODUCT_SUM, solver)
    check(table, {**PRODUCT_SUM, "space_range": 1e-3, "time_range": 1e-3}, solver)


@pytest.mark.long
@every_solver
def test_near_singular_gaussian_correlation(solver):
    table, params = simulate(lattice=True), {**PRODUCT_SUM, "space_range": 60.0, "nugget": 1e-3}
    sites = table.drop_duplicates("site")
    assert (
        np.linalg.cond(plain.covariance(sites, {"space_var": 1, "space_range": 60}, "gaussian"))
        > 1e14
    )
    time_corr = "exponential" if solver == "filter" else "gaussian"
    check(table, {**params, "time_range": 30.0}, solver, space_corr="gaussian", time_corr=time_corr)


@every_solver
def test_each_variance_at_zero(table, solver):
    for name in VARIANCES:
        check(table, {**PRODUCT_SUM, name: 0.0}, solver)
    check(table, {**PRODUCT_SUM, **dict.fromkeys(VARIANCES, 0.0), "nugget": 1.0}, solver)


@every_solver
def test_separable_shares_at_their_limits(table, solver):
    for space, time in [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)]:
        params = {**PARAMS["separable"], "space_nugget_share": space, "time_nugget_share": time}
        check(table, params, solver, "separable")


@every_solver
def test_a_site_and_a_time_with_a_single_observation(solver):
    table = simulate(missing=5)
    lone = (table["site"] == 3) | (table["t"] == 4)
    kept = ((table["site"] == 3) & (table["t"] == 0)) | ((table["site"] == 7) & (table["t"] == 4))
    table["count"] = table["count"].where(~lone, table["truth"].where(kept))
    check(table, PRODUCT_SUM, solver)


@every_solver
def test_no_missing_cells_and_a_forecast(solver):
    table = simulate(missing=0)
    check(table.assign(count=table["count"].where(table["t"] < 8)), PRODUCT_SUM, solver)


@pytest.mark.long
@every_solver
def test_ar1_of_either_sign_with_uneven_steps(table, solver):
    params = {name: value for name, value in PRODUCT_SUM.items() if name != "time_range"}
    for coefficient in (-0.6, 0.0, 0.8):
        check(table, {**params, "time_ar1": coefficient}, solver, time_corr="ar1")


@every_solver
def test_times_at_any_real_numbers(solver):
    check(simulate(times=(0, 0.01, 1.7, 2, 9.3, 50)), PRODUCT_SUM, solver)


@pytest.mark.long
@pytest.mark.parametrize(("space", "time"), [("spherical", "matern32"), ("matern52", "spherical")])
@pytest.mark.parametrize("solver", ["dense", "grid"])
def test_other_correlations(table, solver, space, time):
    check(table, {**PRODUCT_SUM, "time_range": 3.5}, solver, space_corr=space, time_corr=time)


@pytest.mark.long
@pytest.mark.parametrize("missing", [7, 45])
def test_grid_takes_missing_cells_in_batches(monkeypatch, missing):
    monkeypatch.setattr(grid, "_BATCH_ENTRIES", 3 * 16 * 6)
    check(simulate(missing=missing), PRODUCT_SUM, "grid")


@pytest.mark.slow
def test_dense_route_for_other_devices(monkeypatch, table):
    monkeypatch.setattr(dense, "_on_host", lambda _: False)
    jax.clear_caches()
    check(table, PRODUCT_SUM, "dense")
    jax.clear_caches()


@pytest.mark.long
@every_solver
@given(values=st.lists(st.floats(0.05, 20), min_size=8, max_size=8), seed=st.integers(0, 10**6))
def test_any_parameters_and_data(solver, values, seed):
    table = simulate()
    table["count"] += np.random.default_rng(seed).normal(size=len(table))
    check(table, dict(zip(PRODUCT_SUM, values, strict=True)), solver)


@every_solver
def test_a_singular_covariance_has_no_likelihood(table, solver):
    params = {**PRODUCT_SUM, "interaction_var": 0.0, "nugget": 0.0}
    assert model(table, solver=solver).log_likelihood(params) == -np.inf


@every_solver
@pytest.mark.parametrize("padded", [False, True])
def test_solve_multiply_and_inverse_diagonal(x64, table, solver, padded):
    seen = table.dropna()
    cells = Cells.from_points(*seen[["x", "y", "t"]].to_numpy().T)
    built, size = SOLVERS[solver].build(cells, padded), len(seen)
    covariance = Structure((ProductSum("product_sum"),)).covariance(PRODUCT_SUM)
    columns = np.random.default_rng(0).normal(size=(len(built.cells), 3))
    columns[size:] = 0

    @jax.jit
    def run(built, covariance):
        factor = built.factor(covariance)
        return (
            built.solve(factor, columns),
            built.multiply(covariance, columns),
            built.inverse_diagonal(factor),
        )

    sigma = plain.covariance(seen, PRODUCT_SUM)
    inverse = np.linalg.inv(sigma)
    expected = (inverse @ columns[:size], sigma @ columns[:size], np.diagonal(inverse))
    for found, wanted in zip(run(built, covariance), expected, strict=True):
        assert_allclose(found[:size], wanted, rtol=1e-9)
        assert not found[size:].any()


@pytest.mark.slow
def test_second_derivatives_are_right_on_a_lattice(x64):
    table = simulate(lattice=True)
    likelihood = model(table, solver="grid").log_likelihood
    hessian = jax.hessian(likelihood)(PRODUCT_SUM)["space_range"]
    above, below = (
        plain.gradient(table, {**PRODUCT_SUM, "space_range": 3 + h}) for h in (1e-5, -1e-5)
    )
    for name in PRODUCT_SUM:
        assert_allclose(hessian[name], (above[name] - below[name]) / 2e-5, rtol=1e-5)
