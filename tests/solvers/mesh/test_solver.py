"""The mesh solver, and the new terms on the dense one, against whole matrices."""

import jax
import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from tests import chance, points

TWO = {"space_var": 0.8, "space_range": 2.5, "interaction_var": 0.5, "nugget": 0.3}
EVERY = {**TWO, "space_nugget": 0.2, "time_var": 0.3, "time_nugget": 0.1, "vessel_var": 0.4}
CASES = {
    "independent": (TWO, {"covariance": "two_field", "time_corr": "independent"}),
    "walk": (
        {**TWO, "vessel_var": 0.4},
        {"covariance": "two_field", "time_corr": "random_walk", "repeats": "units"},
    ),
    "every term": (
        {**EVERY, "time_ar1": -0.6, "visit_var": 0.15},
        {"time_corr": "ar1", "repeats": "visits"},
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def build(case, mesh, **changes):
    (params, settings), table = case, points.tows()
    if "repeats" in settings:
        table.loc[48:, ["x", "y"]] = table.loc[
            [0, 1, 2, 0, 1, 3, 7, 5, 9, 9, 2, 6], ["x", "y"]
        ].values
    formula = "level ~ depth + offset(swept / 4)" + " + (1 | vessel)" * ("vessel_var" in params)
    given = {**points.PLACE, **settings, **changes, "mesh": mesh and points.MESH}

    def sigma(rows, params=params, smooth=False):
        return points.covariance(
            rows, params, mesh, settings["time_corr"], settings.get("repeats"), smooth
        )

    return stb.SpaceTimeModel(formula, table, **given), table, sigma


def design(table):
    return np.column_stack([np.ones(len(table)), table["depth"]])


@pytest.mark.parametrize("mesh", [True, False])
def test_the_likelihood_and_its_gradient(case, mesh, x64):
    (model, table, sigma), params = build(case, mesh), case[0]

    def plain(params):
        return points.reml(
            sigma(table, params), design(table), table.eval("level - swept / 4").values
        )

    evaluate = jax.jit(jax.value_and_grad(model.log_likelihood))
    # A variance of zero has a slope too, or a search could not leave it.
    for at in (params, {**params, "interaction_var": 0.0}):
        value, gradient = evaluate(at)
        assert value == pytest.approx(plain(at), abs=1e-8)
        for name in at:
            ends = [plain({**at, name: at[name] + step}) for step in (-1e-6, 1e-6)]
            assert gradient[name] == pytest.approx(np.diff(ends)[0] / 2e-6, rel=1e-4, abs=1e-5), (
                name
            )


@pytest.mark.filterwarnings("ignore:The mesh's edges")
@pytest.mark.parametrize("mesh", [True, False])
def test_totals_and_predictions_over_gaps_and_forecasts(case, mesh):
    model, table, sigma = build(case, mesh, fixed=case[0])
    fit, frame = model.fit(), points.cells()
    whole, values = pd.concat([table, frame]), table.eval("level - swept / 4").values
    weights = pd.get_dummies(frame["year"]).to_numpy(float) * frame[["x"]].values
    for target in ("realised", "expected"):
        joint = sigma(whole, smooth=target == "expected")
        mean, spread = points.krige(sigma(table), joint, design(whole), values)
        mean += frame["swept"].values / 4
        totals = fit.total(frame=frame, weights="x", target=target)
        np.testing.assert_allclose(totals["estimate"], mean @ weights, rtol=1e-8)
        np.testing.assert_allclose(totals["covariance"], weights.T @ spread @ weights, rtol=1e-6)
        predicted = fit.predict(frame, target=target)
        np.testing.assert_allclose(predicted["estimate"], mean, rtol=1e-8)
        np.testing.assert_allclose(predicted["se"] ** 2, np.diagonal(spread), rtol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The mesh's edges")
@pytest.mark.parametrize(
    ("name", "mesh"), [("walk", True), ("every term", True), ("every term", False)]
)
def test_draws_have_the_kriging_distribution(name, mesh):
    model = build(CASES[name], mesh, fixed=CASES[name][0])[0]
    fit, posterior = model.fit(), model.sample("laplace", draws=2500)
    for target in ("realised", "expected"):
        exact, drawn = (r.total(frame=points.cells(), target=target) for r in (fit, posterior))
        chance.assert_totals(drawn, exact["estimate"], exact["covariance"])


@pytest.mark.parametrize(("name", "mesh"), [("walk", True), ("every term", True), ("walk", False)])
def test_simulated_populations_have_the_covariance(name, mesh):
    model, table, sigma = build(CASES[name], mesh, fixed=CASES[name][0])
    drawn = stb.simulate(model, draws=4000).values
    chance.assert_gaussian(drawn, drawn.mean(axis=0), sigma(table))


@pytest.mark.filterwarnings("ignore:The mesh's edges")
def test_a_finer_mesh_tends_to_the_exact_matern():
    table = points.tows(80)[["x", "y", "level"]]
    params = {"space_var": 1.0, "space_range": 2.0, "nugget": 0.3}
    frame = points.cells([0]).drop(columns="year")

    def fit(**settings):
        fixed = {**params, "space_smoothness": 1.0}
        model = stb.SpaceTimeModel("level ~ 1", table, x="x", y="y", fixed=fixed, **settings)
        totals = (found := model.fit()).total(frame=frame)
        return np.array([found.loglik, totals["estimate"], totals["se"]])

    exact = fit(space_corr="matern")
    meshes = (stb.make_mesh(table, "x", "y", cutoff=edge, margin=6) for edge in (2, 0.6, 0.18))
    errors = [abs(fit(mesh=mesh) / exact - 1) for mesh in meshes]
    assert errors[2].max() < errors[1].max() < errors[0].max()
    assert errors[2].max() < 0.005
