"""Penalised smooths, against mgcv, sdmTMB and whole matrices."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import stbayes as stb
from tests import plain
from tests.surveys import MOOSE_COLUMNS, floats
from tests.terms.cases import PLACE, survey
from tests.terms.test_custom import SMALL
from tests.terms.test_declaration import MESH

R = Path(__file__).parents[1] / "formulas" / "r"
ROWS = pd.read_csv(R / "smooths.csv")
MGCV = json.loads((R / "smooths.json").read_text())
MORE = json.loads((R / "smooths_more.json").read_text())
MGCV['y ~ s(day, k=8, bs="cc", knots=c(0, 365))'] = MORE['y ~ s(day, k=8, bs="cc")']
TABLE = survey(30, missing=0.3)
pytestmark = pytest.mark.filterwarnings("ignore:.*surveyed range:stbayes.StbayesWarning")


def without_field(formula, rows=ROWS, **settings):
    settings = {"covariance": "independent", "variance": "~ 1", **settings}
    return stb.SpaceTimeModel(
        formula, rows, x="east", y="north", accept="extrapolation", **settings
    )


def freedoms(fit):
    table = str(fit.summary()).partition("effective df")[2].partition("\n\n")[0]
    return [float(each) for each in re.findall(r"(?m) ([\d.]+)$", table)]


@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
@pytest.mark.parametrize(
    "formula", [f if "by=g" in f else pytest.param(f, marks=pytest.mark.long) for f in MGCV]
)
def test_a_gaussian_fit_is_mgcvs(formula):
    model, known = without_field(formula), MGCV[formula]
    fit = model.fit()
    found = fit.predict(target="expected")
    estimate, se = (np.append(known[f"fitted{n}"], known[f"predicted{n}"]) for n in ("", "_se"))
    assert fit.converged and (abs(found["estimate"] - estimate) < 0.01 * se).all()
    assert_allclose(found["se"], se, rtol=1e-3)
    assert_allclose(freedoms(fit), [*known["edf"].values()], atol=0.05)
    assert model.fit("ml").loglik == pytest.approx(known["ml_log_likelihood"], abs=1e-3)


@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_the_finite_population_total_on_every_solver(solver):
    fixed = {**SMALL, "s(elevation)_var": 2.0}
    formula = "amount ~ s(elevation, k=6)"
    fit = stb.SpaceTimeModel(formula, TABLE, **PLACE, solver=solver, fixed=fixed).fit()
    seen, values = TABLE["amount"].notna().to_numpy(), TABLE["amount"].to_numpy()
    design, columns = np.hsplit(fit.spec.strata[None].matrix_at(TABLE), [2])
    sigma = plain.covariance(TABLE, SMALL) + 2 * columns @ columns.T + 1e7 * design @ design.T
    gain, weights = (
        sigma[:, seen] @ np.linalg.inv(sigma[np.ix_(seen, seen)]),
        plain.indicators(TABLE["t"]),
    )
    totals = fit.total()
    assert_allclose(totals["estimate"], weights.T @ gain @ values[seen], rtol=1e-5)
    sigma -= 1e7 * design @ design.T
    errors = np.eye(len(TABLE))
    errors[:, seen] -= gain
    assert_allclose(
        totals["covariance"], weights.T @ errors @ sigma @ errors.T @ weights, rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
@pytest.mark.parametrize("mesh", [None, MESH])
def test_counts_by_each_quick_method_and_saved(mesh, tmp_path):
    table = survey(60, missing=0.3)
    settings = {"family": "poisson", "covariance": "two_field", "mesh": mesh, **PLACE}
    model = stb.SpaceTimeModel("count ~ cover + s(elevation)", table, **settings)
    fit, truth = model.fit(), survey(60, missing=0).groupby("t")["count"].sum().to_numpy()
    assert 3 < freedoms(fit)[0] < 8
    fit.save(tmp_path / "fit.nc")
    assert_allclose(stb.load(tmp_path / "fit.nc").total()["estimate"], fit.total()["estimate"])
    for totals in (
        fit.total(),
        model.fit("map").total(),
        model.sample("laplace", draws=90).total(),
    ):
        assert (abs(totals["estimate"] - truth) < 3 * totals["se"]).all()
        assert_allclose(totals["estimate"], fit.total()["estimate"], rtol=0.04)
    # A new population keeps the fitted curve.
    means = stb.simulate(fit, draws=400).mean("draw")
    assert (
        np.corrcoef(np.log(means) - table["cover"] / 4, np.sin(2 * table["elevation"]))[0, 1] > 0.8
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
def test_deep_water_with_nothing_but_zeros_does_not_swamp_a_total():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"east": rng.random(900), "north": rng.random(900)})
    table["depth"] = rng.gamma(2.5, 80, 900)
    counts = rng.poisson(rng.gamma(2, 10, 900) * np.exp(-(((table["depth"] - 130) / 60) ** 2)))
    table["count"] = np.where((rng.random(900) < 0.3) & (table["depth"] < 520), counts, np.nan)
    model = without_field("count ~ s(depth)", table, family="negative_binomial")
    for totals in (model.fit().total(), model.sample("laplace", draws=90).total()):
        error, se = float(totals["estimate"] - counts.sum()), float(totals["se"])
        assert abs(error) < 3 * se and se < float(stb.design_total(table, "count")["se"])


def test_a_vague_level_is_not_taken_for_a_loose_smooth():
    fixed = {"space_var": 9, "space_range": 500, "nugget": 0.05}
    table, how = TABLE.query("t == 0"), {"x": "x", "y": "y", "family": "poisson"}
    line = stb.SpaceTimeModel("count ~ cover", table, fixed=fixed, **how).fit()
    fixed["s(cover)_var"] = 0
    smooth = stb.SpaceTimeModel("count ~ s(cover, k=5)", table, fixed=fixed, **how).fit()
    assert line.coefficients["se"][0] > 2
    ours, theirs = smooth.total(), line.total()
    assert abs(ours["estimate"] - theirs["estimate"]) < 0.2 * theirs["se"]
    assert ours["se"] < 1.3 * theirs["se"]


def test_candidates_keep_a_fixed_smoothness():
    declared = without_field("y ~ s(x, k=-1)", fixed={"s(x)_var": 0.3})
    ranked = declared.compare(formula=["y ~ s(x)", "y ~ z"])
    assert ranked["parameters"].values.tolist() == [3, 3]


def test_a_straight_line_is_a_smooth_of_variance_zero():
    rows = (
        ROWS.dropna()
        .sort_values("x")
        .assign(y=lambda rows: rows["x"] + np.resize([1, -1], len(rows)))
    )
    fit, line = without_field("y ~ s(x)", rows).fit(), without_field("y ~ x", rows).fit()
    assert floats(fit.params)["s(x)_var"] == 0 and freedoms(fit) == [1]
    assert fit.loglik == pytest.approx(line.loglik) and "boundary" in " ".join(fit.notes)


def test_a_straight_part_gives_way_to_a_term_that_has_it():
    stratum = without_field("y ~ x + s(x) + s(x, z, k=12) + s(z, by=w)").spec.strata[None]
    assert stratum.design.terms == ["Intercept", "x", "s(x, z)[z]", "s(z):w[1]", "s(z):w[z]"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
def test_in_the_model_for_plots(tmp_path):
    def density(x):
        return np.exp(3 + np.sin(x))

    rng = np.random.default_rng(0)
    plots = pd.DataFrame(rng.uniform(0.2, 9.8, (300, 2)), columns=["x", "y"])
    plots["count"] = rng.poisson(0.09 * density(plots["x"]))
    grid = pd.MultiIndex.from_product([np.arange(0.05, 10, 0.1)] * 2, names=["x", "y"]).to_frame()
    settings = {
        "covariates": grid.assign(depth=grid["x"]),
        "area": 0.09,
        "knots": (0, 0),
    }
    model = stb.IntensityModel("count ~ s(depth)", plots, shapely.box(0, 0, 10, 10), **settings)
    fit, places = model.fit(), pd.DataFrame({"x": np.arange(1.05, 9), "y": 5.05})
    found = fit.predict(places)
    assert fit.converged and 4 < freedoms(fit)[0] < 9
    assert (abs(found["estimate"] - density(places["x"]).to_numpy()) < 3 * found["se"]).all()
    assert abs(fit.total()["estimate"] - 100 * density(grid["x"]).mean()) < 3 * fit.total()["se"]
    assert_allclose(model.sample("laplace").total()["estimate"], fit.total()["estimate"], rtol=0.02)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(stb.load(tmp_path / "fit.nc").total()["se"], fit.total()["se"])
    with pytest.raises(stb.InputError, match="no penalty for 's"):
        model.fit("ml")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(round(x / 4))", r"s\(round.* cannot be fitted.* k=10 needs at least 10 distinct"),
        ("s(x, k=2)", "k"),
        ("s(x, 5)", "with the rest by name"),
        ("s(x, z, w)", "one covariate or two"),
        ("s(x, k=n)", "k must be a whole number"),
        ("s(x, bs='gp')", "'tp'"),
        ("s(g, bs='re')", r"\(1 \| group\)"),
        ("s(x, z, bs='cr')", "takes one covariate"),
        ("s(x, m=1)", "not 'm'"),
        ("s(x, bs='cc', knots=7)", "two ends"),
        ("s(g)", r"by = g"),
        ("s(x):g", "by = group"),
        ("s(x) + s(x, k=5)", "twice"),
        ("s(log(x - 5))", "undefined on row"),
        ("s(depth)", "'depth'"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(stb.InputError, match=message):
        without_field(f"y ~ {term}")


def test_where_a_smooth_cannot_go():
    with pytest.raises(stb.InputError, match="only in a model's own formula"):
        without_field("y ~ x", variance="~ s(x)")
    with pytest.raises(stb.InputError, match=r"'new'.*never surveyed"):
        fit = without_field("y ~ s(x, by=g)").fit()
        fit.predict(ROWS[-3:].assign(g="new"))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
def test_the_moose(moose):
    fits = [
        stb.SpaceTimeModel(f"totalmoosena ~ strat_origin + {term}", moose, **MOOSE_COLUMNS).fit()
        for term in ("s(ycoords)", "ycoords")
    ]
    curved, straight = (fit.total() for fit in fits)
    assert fits[0].converged and fits[0].loglik >= fits[1].loglik - 1e-6
    assert (abs(curved["estimate"] - straight["estimate"]) < straight["se"]).all()
    assert (curved["observed"] == straight["observed"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mesh's edges")
@pytest.mark.parametrize(
    ("term", "loglik", "index", "cv"),
    [
        (
            "s(depth)",
            -6242.8012,
            [957593, 1585880, 1590360, 362802, 688792, 1298820, 1302260, 1379110, 676211],
            [0.166, 0.1325, 0.172, 0.1525, 0.1519, 0.1404, 0.1387, 0.1413, 0.1551],
        ),
        (
            "s(depth, bs='cr', k=6)",
            -6245.4031,
            [954235, 1566790, 1612630, 363889, 694949, 1264240, 1328730, 1386530, 671560],
            [0.1614, 0.1322, 0.1748, 0.1533, 0.1528, 0.1353, 0.1416, 0.1415, 0.1538],
        ),
    ],
)
def test_the_cod_against_sdmtmb(data_folder, term, loglik, index, cv):
    mesh = stb.Mesh(
        *(pd.read_csv(data_folder / f"trawl/coarse_{n}.csv") for n in ("vertices", "triangles"))
    )
    settings = {"family": "tweedie", "covariance": "two_field", "time_corr": "independent"}
    formula, place = f"density ~ 0 + factor(year) + {term}", {"x": "X", "y": "Y", "time": "year"}
    fit = stb.SpaceTimeModel(formula, stb.datasets.cod(), mesh=mesh, **place, **settings).fit()
    totals = fit.total(frame=stb.datasets.cod_grid(), weights="area", target="expected")
    assert fit.loglik == pytest.approx(loglik, abs=0.02)
    assert_allclose(totals["estimate"], index, rtol=0.04)
    assert_allclose(totals["se"] / totals["estimate"], cv, rtol=0.15)
