"""Surveys of points, from the table to the index."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import stbayes as stb
from stbayes.families.registry import FAMILIES
from stbayes.solvers.sparse import solver, system
from stbayes.spacetime.estimation.objective import solve_model
from stbayes.spacetime.estimation.search import interior_start
from stbayes.spacetime.marginal import declare
from stbayes.spacetime.prediction import predictive
from tests import chance, points
from tests.families import laws
from tests.surveys import floats

pytestmark = pytest.mark.filterwarnings("ignore:.*The mesh's edges")

FIELDS = {"space_var": 0.8, "space_range": 2.5, "interaction_var": 0.5}
TWO = {**points.PLACE, "covariance": "two_field", "time_corr": "independent"}
TOWS = points.tows(150)
GRID = points.cells([0], 25).drop(columns=["year", "vessel"])


def model(family="tweedie", formula="catch ~ depth", table=TOWS, **settings):
    given = {**TWO, "mesh": points.MESH, "area": "swept", **settings}
    return stb.SpaceTimeModel(formula, table, family=family, **given)


@pytest.fixture(scope="module")
def tweedie():
    return model().fit(draws=1000)


@pytest.fixture(scope="module")
def delta():
    return model("delta_gamma").fit(draws=1000)


def tweedie_density(y, mean, dispersion, power):
    lumps, shape = np.arange(1, 200)[:, None], (2 - power) / (power - 1)
    rate, scale = (
        mean ** (2 - power) / dispersion / (2 - power),
        dispersion * (power - 1) * mean ** (power - 1),
    )
    terms = stats.poisson.logpmf(lumps, rate) + stats.gamma.logpdf(
        y + (y == 0), lumps * shape, scale=scale
    )
    return np.where(y == 0, -rate, special.logsumexp(terms, axis=0))


def plain(params, coefficients, log_density, mesh=True, table=TOWS):
    params = {name: float(value) for name, value in params.items()}
    intercept, slope = coefficients["estimate"].values
    sigma = points.covariance(table, params, mesh, "independent")
    return points.laplace(sigma, intercept + slope * table["depth"].values, log_density)


def test_tweedie_against_a_dense_laplace(tweedie):
    y, swept, own = TOWS["catch"].values, TOWS["swept"].values, tweedie.params

    def density(eta):
        return tweedie_density(y, swept * np.exp(eta), float(own.dispersion), float(own.power))

    assert tweedie.converged
    assert tweedie.loglik == pytest.approx(plain(own, tweedie.coefficients, density), abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["delta_gamma", "delta_lognormal"])
def test_delta_families_against_a_dense_laplace(name, delta):
    mesh = name == "delta_gamma"
    fit = delta if mesh else model(name, mesh=None, fixed=FIELDS).fit(draws=200)
    y, swept = TOWS["catch"].values, TOWS["swept"].values
    parts = {
        part: (fit.params.sel(part=part).fillna(0), fit.coefficients.sel(part=part))
        for part in ("presence", "positive")
    }
    own = float(parts["positive"][0]["dispersion" if mesh else "sigma"])

    def positive(eta):
        mean = swept * np.exp(eta)
        law = (
            stats.gamma(own, scale=mean / own)
            if mesh
            else stats.lognorm(own, scale=mean * np.exp(-(own**2) / 2))
        )
        return np.where(y > 0, law.logpdf(y + (y == 0)), 0)

    expected = plain(*parts["positive"], positive, mesh)
    expected += plain(
        *parts["presence"], lambda eta: stats.bernoulli.logpmf(y > 0, special.expit(eta)), mesh
    )
    assert fit.loglik == pytest.approx(expected, abs=1e-3)
    totals = fit.total(frame=points.cells([2001, 2002]).drop(columns="vessel"), target="expected")
    rough = 100 * y.sum() / swept.sum()
    assert ((totals["estimate"] > rough / 2) & (totals["estimate"] < 2 * rough)).all()


def test_binomial_with_an_offset_and_a_random_intercept():
    hooks = np.resize([20, 35, 50], len(TOWS))
    caught = np.random.default_rng(0).binomial(hooks, special.expit(TOWS["level"] - 5))
    table, fixed = TOWS.assign(hooks=hooks, caught=caught), {**FIELDS, "vessel_var": 0.3}
    formula = "caught ~ depth + offset(log(swept)) + (1 | vessel)"
    fit = model("binomial", formula, table, trials="hooks", area=None, fixed=fixed).fit(draws=500)

    def density(eta):
        return stats.binom.logpmf(caught, hooks, special.expit(eta + np.log(table["swept"].values)))

    assert fit.loglik == pytest.approx(plain(fixed, fit.coefficients, density), abs=1e-3)
    again = fit.total([], frame=table, target="expected")
    assert abs(again["estimate"] - caught.sum()) < again["se"]
    predicted = fit.predict(GRID.assign(hooks=7)[:20])
    assert predicted["upper"].max() <= 7 and predicted["lower"].min() >= 0
    with pytest.raises(stb.InputError, match="hooks"):
        fit.total(frame=GRID)


def test_an_offset_does_what_an_area_does(tweedie):
    other = model(formula="catch ~ depth + offset(log(swept))", area=None).fit(draws=1000)
    assert other.loglik == pytest.approx(tweedie.loglik, abs=1e-5)
    ours, theirs = (fit.total(frame=GRID, target="expected") for fit in (tweedie, other))
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=2e-3)


@pytest.mark.parametrize("name", ["tweedie", "delta"])
def test_totals_add_up_and_keep_the_catch(name, request):
    fit = request.getfixturevalue(name)
    grid = GRID.assign(zone=GRID["x"] > 5)
    whole, zones = (fit.total(by, frame=grid, target="expected") for by in (None, ["year", "zone"]))
    np.testing.assert_allclose(zones["draws"].sum("zone"), whole["draws"], rtol=1e-4)
    each = fit.predict(grid, target="expected")["estimate"].values.reshape(3, -1).sum(axis=1)
    np.testing.assert_allclose(each, whole["estimate"], rtol=1e-4)
    change, matrix = stb.difference(whole, 2004, 2001), whole["own_level_covariance"].values
    assert change["se"] ** 2 == pytest.approx(matrix[0, 0] + matrix[2, 2] - 2 * matrix[0, 2])
    assert stb.ratio(whole, 2004, 2001)["estimate"] == whole["own_level"][2] / whole["own_level"][0]

    # Cells of 10 hold the tows, whose catch is then counted and whose area is not predicted.
    large = grid.assign(swept=10.0)
    realised, expected = (fit.total(frame=large, target=t) for t in ("realised", "expected"))
    np.testing.assert_allclose(realised["observed"], TOWS.groupby("year")["catch"].sum())
    np.testing.assert_allclose(realised["estimate"], expected["estimate"], rtol=0.02)
    assert not expected["observed"].any()


def test_tows_that_sweep_every_cell_leave_no_error():
    table = points.cells([2001, 2002], 6).assign(catch=np.resize(TOWS["catch"], 72))
    grid, fixed = (
        table.query("year == 2001").drop(columns=["year", "catch"]),
        {**FIELDS, "nugget": 1},
    )
    fit = model("gaussian", table=table.assign(x=table["x"] + 0.3), fixed=fixed).fit()
    totals = fit.total(frame=grid)
    np.testing.assert_allclose(totals["estimate"], table.groupby("year")["catch"].sum())
    assert totals["se"].max() < 1e-6


def left_out(params, coefficients, log_density, areas):
    sigma = points.covariance(TOWS, params, True, "independent")
    design = np.column_stack([np.ones(len(TOWS)), TOWS["depth"]])
    return laws.left_out(sigma, design, coefficients["estimate"].values, log_density, areas)


def test_tweedie_quantile_residuals_leave_each_row_out(tweedie):
    y, swept, own = TOWS["catch"].values, TOWS["swept"].values, floats(tweedie.params)

    def density(eta):
        return tweedie_density(y, swept * np.exp(eta), own["dispersion"], own["power"])

    surface = left_out(own, tweedie.coefficients, density, swept)
    laws.check_scores(tweedie.residuals("quantile"), FAMILIES["tweedie"], y, surface, own)


def test_delta_quantile_residuals_leave_each_row_out(delta):
    y, swept = TOWS["catch"].values, TOWS["swept"].values
    presence, positive = (
        (floats(delta.params.sel(part=part).fillna(0)), delta.coefficients.sel(part=part))
        for part in ("presence", "positive")
    )

    def density(eta, k=positive[0]["dispersion"]):
        return (y > 0) * stats.gamma.logpdf(y + (y == 0), k, scale=swept * np.exp(eta) / k)

    odds = left_out(*presence, lambda eta: special.log_expit(np.where(y > 0, eta, -eta)), 1.0)
    family = FAMILIES["delta_gamma"].with_presence(odds)
    surface = left_out(*positive, density, swept)
    laws.check_scores(delta.residuals("quantile"), family, y, surface, positive[0])


@pytest.mark.parametrize("name", ["tweedie", "delta"])
def test_checks_and_saving(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    np.testing.assert_allclose(fit.fitted() + fit.residuals(), TOWS["catch"], atol=1e-9)
    assert fit.cross_validate("vessel")["coverage"] > 0.8
    assert np.isfinite(fit.variogram()["fitted"]).any()
    assert 0.1 < (stb.simulate(fit, draws=20) == 0).mean() < 0.6
    totals = fit.total(frame=GRID, target="expected")
    fit.save(tmp_path / "fit.nc")
    for again in (stb.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        found = again.total(frame=GRID, target="expected")
        xr.testing.assert_allclose(found[["estimate", "se"]], totals[["estimate", "se"]], rtol=1e-4)


def test_the_report_maps_the_grid(delta, tmp_path):
    plt.switch_backend("agg")
    grid = points.cells([0], 6).drop(columns=["year", "vessel"])
    page = delta.report(tmp_path, delta.total(frame=grid, target="expected"), frame=grid)
    assert "mesh of 36 vertices" in page.read_text("utf-8")
    assert len(pd.read_csv(tmp_path / "predictions.csv")) == 3 * 36


@pytest.mark.parametrize("name", ["tweedie", "delta"])
def test_many_cells_are_predicted_as_few_are(name, request, monkeypatch):
    fit, cells = request.getfixturevalue(name), GRID[::9]
    plain = fit.predict(cells, 0.8, target="expected")
    rows = pd.concat([TOWS[:3], cells.assign(year=2002, swept=1.0)])
    monkeypatch.setattr(predictive, "_MOST_AT_ONCE", 10)
    monkeypatch.delattr(predictive.Predictive, "_at_once")
    xr.testing.assert_allclose(fit.predict(cells, 0.8, target="expected"), plain, rtol=1e-4)
    realised = fit.predict(rows)
    for name in ("estimate", "lower", "median", "upper"):
        assert (realised[name][:3] == TOWS["catch"][:3]).all()
    assert not realised["se"][:3].any() and realised["se"][3:].all()


def test_standard_errors_on_a_mesh_are_those_of_the_whole_hessian(tweedie, x64):
    optimum = tweedie.optima[None]
    objective, position = optimum.objective, optimum.search.point.position
    steps = 1e-4 * np.eye(len(position))
    hessian = [objective(position + s).gradient - objective(position - s).gradient for s in steps]
    slopes = jax.jit(jax.jacfwd(objective.coordinates.values))(position)
    covariance = np.linalg.inv(np.array(hessian) / 2e-4)
    for name, error in floats(tweedie.params_se).items():
        if name in slopes:
            slope = np.asarray(slopes[name])
            assert error == pytest.approx((slope @ covariance @ slope) ** 0.5, rel=0.01), name


@pytest.mark.long
@pytest.mark.parametrize("family", ["tweedie", "delta_gamma_poisson_link"])
def test_steps_that_reuse_a_factor_find_the_same_mode(family, monkeypatch, x64):
    found, states, state = [], [], system.State
    monkeypatch.setattr(system, "State", lambda *given: states.append(1) or state(*given))
    for flops in (np.inf, 0):
        monkeypatch.setattr(solver, "DEAR_FLOPS", flops)
        states.clear()
        stratum = model(family).spec.strata[None]
        declaration = declare(stratum, with_priors=False)
        values = interior_start(stratum, declaration, 0)
        density, solution = solve_model(declaration, values, "reml")
        found.append((float(density), np.asarray(solution.mode), len(states)))
    assert found[1][0] == pytest.approx(found[0][0], abs=1e-7)
    assert found[1][1] == pytest.approx(found[0][1], abs=1e-7)
    assert found[1][2] < found[0][2]


def test_a_field_that_vanishes_is_no_failure():
    rng = np.random.default_rng(3)
    table = TOWS.assign(level=np.sin(TOWS["x"] / 2) + rng.normal(0, 0.3, len(TOWS)))
    fit = model("gaussian", "level ~ 1", table, area=None).fit()
    assert fit.converged and fit.params["interaction_var"] == 0
    assert any("changing field has vanished" in note for note in fit.notes)


@pytest.mark.long
def test_a_year_of_zeros_has_a_small_total():
    table = TOWS.assign(catch=TOWS["catch"].where(TOWS["year"] != 2002, 0))
    with pytest.warns(stb.StbayesWarning, match="year '2002'"):
        fit = model(formula="catch ~ factor(year)", table=table).fit(draws=500)
    totals = fit.total(frame=GRID, target="expected")["estimate"]
    assert totals[1] < 0.02 * totals[0]


class TestRepeats:
    TABLE = pd.DataFrame(
        {"x": [0, 0, 0, 1, 2, 3, 3, 4], "y": 0.0, "count": [2, 4, np.nan, 5, 1, 7, 9, np.nan]}
    )
    FIXED = {"space_var": 1, "space_range": 1, "nugget": 1}  # noqa: RUF012

    def model(self, **settings):
        return stb.SpaceTimeModel("count ~ 1", self.TABLE, x="x", y="y", **settings)

    def test_the_error_says_which_to_choose(self):
        with pytest.raises(stb.InputError, match=r"rows 0, 1 and 2.*'visits'.*'units'"):
            self.model()

    def test_a_visited_site_counts_once(self):
        fit = self.model(repeats="visits", fixed={**self.FIXED, "visit_var": 1}).fit()
        sites = self.TABLE[["x", "y"]].drop_duplicates()
        for totals in (fit.total(), fit.total(frame=sites), fit.total(frame=self.TABLE)):
            assert totals["observed"] == 3 + 5 + 1 + 8
            assert totals["estimate"] == pytest.approx(17 + float(fit.predict()["estimate"][-1]))

    def test_each_unit_counts(self):
        fit = self.model(repeats="units", fixed=self.FIXED).fit()
        for totals in (fit.total(), fit.total(frame=self.TABLE)):
            assert totals["observed"] == 28
            assert totals["estimate"] == pytest.approx(float(fit.predict()["estimate"].sum()))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"table": TOWS.assign(x=TOWS["x"].where(TOWS.index != 7, 40))}, "not reach row 7"),
        ({"mesh": "fine"}, "True or a stb.Mesh"),
        ({"space_corr": "spherical"}, "Leave out space_corr"),
        ({"space_corr": "exponential"}, "Leave out space_corr"),
        ({"share_range": 2.5}, "'interaction_range' in fixed="),
        ({"time_corr": "gaussian"}, "random_walk"),
        ({"solver": "dense"}, "takes no mesh"),
        ({"solver": "mesh", "mesh": None}, "needs mesh="),
        ({"repeats": "twice"}, "visits"),
        ({"trials": 3}, "for the binomial"),
        ({"formula": "catch ~ (1 | vessel)", "table": TOWS.assign(vessel="a")}, "one level"),
        ({"formula": "catch ~ (1 | vessel)", "table": TOWS.replace("a", None)}, "missing on rows"),
        ({"family": "gaussian", "fixed": {"nugget": 0}}, "above zero"),
        ({"mesh": None, "table": points.tows(3001)}, "mesh=True"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(stb.InputError, match=message):
        model(**settings)


def test_slips_in_a_grid():
    fit = model("gaussian", "level ~ 1", area=None, fixed={**FIELDS, "nugget": 1}).fit()
    with pytest.raises(stb.InputError, match="not reach rows"):
        fit.total(frame=GRID.assign(x=1.4 * GRID["x"]))
    with pytest.warns(stb.StbayesWarning, match="weights='area'"):
        fit.total(frame=GRID.assign(area=4.0))
    with pytest.warns(stb.StbayesWarning, match="make_grid"):
        fit.total(target="expected")


def test_long_edges_are_warned_of():
    with pytest.warns(stb.StbayesWarning, match="too coarse"):
        model(
            "gaussian", "level ~ 1", area=None, fixed={**FIELDS, "space_range": 0.5, "nugget": 1}
        ).fit()


@pytest.mark.slow
def test_laplace_agrees_with_nuts():
    small = model(table=TOWS[:90], fixed={"space_range": 2.5, "power": 1.5})
    nuts = chance.sample(small, draws=900)
    exact = nuts.total(frame=GRID, target="expected")
    for result in (small.sample("laplace"), small.with_changes(plain_means=True).fit()):
        totals = result.total(frame=GRID, target="expected")
        assert abs((totals["estimate"] - exact["estimate"]) / exact["se"]).max() < 0.35
        np.testing.assert_allclose(
            totals[["lower", "upper"]].to_array(), exact[["lower", "upper"]].to_array(), rtol=0.12
        )
    assert np.isfinite(nuts.to_arviz()["log_likelihood"]["catch"]).all()


# sdmTMB 0.7.4, on its own meshes: the log-likelihood, the index, and the standard error of its log.
COD = {
    ("tweedie", "coarse"): (
        -6418.475798,
        [936176, 1832130, 1757227, 452112, 722982, 1357885, 1422648, 1487473, 750051],
        [0.1832, 0.1524, 0.1844, 0.1625, 0.1694, 0.1416, 0.161, 0.1465, 0.1642],
    ),
    ("delta_gamma", "coarse"): (
        -6242.791131,
        [896821, 1397927, 1333730, 432616, 647755, 1215142, 1162648, 1220532, 696833],
        [0.1477, 0.1321, 0.1248, 0.1441, 0.1465, 0.1499, 0.1194, 0.1274, 0.1529],
    ),
    ("tweedie", "fine"): (-6266.547874, None, None),
}


@pytest.mark.slow
@pytest.mark.parametrize(("family", "size"), COD)
def test_the_cod_against_sdmtmb(family, size, data_folder):
    vertices, triangles = (
        pd.read_csv(data_folder / f"trawl/{size}_{n}.csv") for n in ("vertices", "triangles")
    )
    mesh, (loglik, index, cv) = stb.Mesh(vertices, triangles), COD[family, size]
    fit = model(
        family, "density ~ 0 + factor(year)", stb.datasets.cod(), mesh=mesh, area=None
    ).fit()
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    if index:
        totals = fit.total(frame=stb.datasets.cod_grid(), weights="area", target="expected")
        np.testing.assert_allclose(totals["estimate"], index, rtol=0.05)
        np.testing.assert_allclose(totals["se"] / totals["estimate"], cv, rtol=0.1)
