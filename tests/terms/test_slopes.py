"""Slopes that vary by group, over space and through time: against lme4 and whole matrices."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import stbayes as stb
from stbayes.spacetime.prediction import sites
from stbayes.spacetime.prediction.tiled import tiling
from stbayes.spacetime.sampling import limits
from tests import plain, points

pytestmark = pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")

R = Path(__file__).parents[1] / "formulas" / "r"
VESSELS = pd.read_csv(R / "slopes.csv").assign(x=np.arange(96.0), y=np.arange(96.0) % 7)
LME4 = {
    f"{each['method']} {each['formula']}": each
    for each in json.loads((R / "slopes.json").read_text())
}


def as_lme4(formula, data=VESSELS, **settings):
    settings = {"covariance": "independent", "variance": "~ 1", "crs": "planar", **settings}
    return stb.SpaceTimeModel(formula, data, x="x", y="y", **settings)


def deviations(fit):
    """The summary's standard deviations, and its correlations."""
    table = fit.summary().partition("random effect ")[2].partition("\n\n")[0]
    rows = [line.partition("  ")[2].split() for line in table.splitlines()[1:]]
    return [float(row[0]) for row in rows], [float(each) for row in rows for each in row[1:]]


def is_quick(case):
    return case.startswith("reml") and "(depth | vessel)" in case


@pytest.mark.parametrize(
    "case", [n if is_quick(n) else pytest.param(n, marks=pytest.mark.long) for n in LME4]
)
def test_against_lme4(case):
    theirs, solver = LME4[case], "mesh" if "+ heat |" in case else "auto"
    fit = as_lme4(theirs["formula"], solver=solver).fit(theirs["method"])
    assert fit.converged and fit.loglik == pytest.approx(theirs["loglik"], abs=2e-5)
    assert_allclose(fit.coefficients["estimate"], theirs["coefficients"], rtol=1e-4)
    assert_allclose(fit.coefficients["se"], theirs["se"], rtol=1e-3)
    # At a new place, a row shares its vessel's effects and not its own error.
    beside = VESSELS[:4].assign(y=0.5)
    assert_allclose(fit.predict(beside)["estimate"], theirs["fitted"], rtol=1e-3)
    sds, correlations = deviations(fit)
    assert_allclose(sds, theirs["sd"], rtol=2e-3, atol=1e-7)
    if case.split()[1] == "none":
        assert sds == [0, 0] and "not found to vary by vessel. That is no" in " ".join(fit.notes)
    else:
        assert_allclose(correlations, theirs["correlations"], atol=2e-3)
        assert ("singular fit" in " ".join(fit.notes)) == (
            abs(correlations[0]) == 1 if correlations else False
        )


def test_the_origin_and_units_of_a_covariate_change_nothing():
    moved = VESSELS.assign(depth=5e6 + 10 * VESSELS["depth"], level=1e6 * VESSELS["level"])
    first, second = (as_lme4("level ~ depth + (depth | vessel)", t).fit() for t in (VESSELS, moved))
    for name, factor in {
        "vessel_var": 1e12,
        "vessel_depth_var": 1e10,
        "vessel_depth_cor": 1,
    }.items():
        assert second.params[name] == pytest.approx(factor * first.params[name].item(), rel=5e-3)


TOWS = points.tows(48).assign(heat=lambda rows: 3 + np.cos(7 * rows["x"]))
CELLS = points.cells().assign(heat=lambda rows: 2 + rows["y"] / 5)
EVERY = pd.concat([TOWS, CELLS], ignore_index=True)
TERMS = "(heat | vessel) + (0 + depth | vessel) + spatial_varying(heat) + time_varying(heat)"
TERMS += " + time_varying(1 + depth, corr = 'ar1')"
FIELDS = {"space_var": 0.3, "space_range": 2.5, "interaction_var": 0.2, "nugget": 0.3}
SLOPES = {"vessel_var": 0.4, "vessel_heat_var": 0.6, "vessel_heat_cor": -0.6}
SLOPES |= {"vessel_depth_var": 0.9, "spatial_varying(heat)_var": 0.1}
SLOPES |= {"time_varying(heat)_var": 0.02, "time_varying(1)_var": 0.2, "time_varying(1)_ar1": 0.5}
SLOPES |= {"time_varying(depth)_var": 0.7, "time_varying(depth)_ar1": -0.4}
TWO = {**points.PLACE, "covariance": "two_field", "time_corr": "independent", "crs": "planar"}


def whole_covariance(table, mesh):
    heat, depth, year = (table[name].to_numpy(float) for name in ("heat", "depth", "year"))
    vessel, xy = table["vessel"].to_numpy(object), table[["x", "y"]].to_numpy()
    centred = np.column_stack([np.ones(len(table)), heat - TOWS["heat"].mean()])
    shared = -0.6 * (0.4 * 0.6) ** 0.5
    by_vessel = centred @ [[0.4, shared], [shared, 0.6]] @ centred.T + 0.9 * np.outer(depth, depth)
    space = points.on_mesh(table, 2.5) if mesh else np.exp(-cdist(xy, xy) / 2.5)
    lag, walk = abs(year[:, None] - year), np.minimum(year[:, None], year) - 2000
    return (
        points.covariance(table, FIELDS, mesh, "independent")
        + by_vessel * ((vessel[:, None] == vessel) & pd.notna(vessel))
        + np.outer(heat, heat) * (0.1 * space + 0.02 * walk)
        + 0.2 * 0.5**lag
        + 0.7 * np.outer(depth, depth) * (-0.4) ** lag
    )


def kriged(mesh):
    """The restricted log-likelihood, and the cells' means and covariance."""
    sigma, count = whole_covariance(EVERY, mesh), len(TOWS)
    design, values = np.column_stack([np.ones(len(EVERY)), EVERY["heat"]]), TOWS["level"].to_numpy()
    seen, inverse = design[:count], np.linalg.inv(sigma[:count, :count])
    spread = np.linalg.inv(seen.T @ inverse @ seen)
    gain = sigma[count:, :count] @ inverse
    drift = design[count:] - gain @ seen
    mean = (gain + drift @ spread @ seen.T @ inverse) @ values
    errors = sigma[count:, count:] - gain @ sigma[:count, count:] + drift @ spread @ drift.T
    return points.reml(sigma[:count, :count], seen, values), mean, errors


@pytest.fixture(scope="module", params=[False, True], ids=["dense", "mesh"])
def known(request):
    settings = {"fixed": FIELDS | SLOPES, "mesh": points.MESH if request.param else None, **TWO}
    return stb.SpaceTimeModel(f"level ~ heat + {TERMS}", EVERY, **settings)


def test_totals_with_new_levels_gaps_and_forecasts(known):
    fit, (loglik, mean, errors) = known.fit(), kriged(known.mesh is not None)
    totals, by_year = fit.total(frame=CELLS), plain.indicators(CELLS["year"])
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    assert_allclose(totals["estimate"], mean @ by_year, rtol=1e-7)
    assert_allclose(totals["covariance"], by_year.T @ errors @ by_year, rtol=1e-6)
    assert_allclose(fit.predict(CELLS)["se"], np.diagonal(errors) ** 0.5, rtol=1e-6)


def test_simulated_values_have_their_covariance(known):
    drawn = stb.simulate(known, CELLS[::5], draws=600).values
    sigma = whole_covariance(CELLS[::5], known.mesh is not None)
    sd = np.diagonal(sigma) ** 0.5
    assert_allclose((np.cov(drawn.T) - sigma) / np.outer(sd, sd), 0, atol=5 * (2 / 600) ** 0.5)


@pytest.mark.long
def test_draws_have_the_same_moments(known, monkeypatch):
    """Without a mesh they are made in tiles. Whole fields come from the declaration's own parts."""
    monkeypatch.setattr(limits, "QUICK_POINTS", 10)
    monkeypatch.setattr(limits, "KNOTS", 2)
    monkeypatch.setattr(tiling, "_TILE", 12)
    posterior, (_, mean, errors) = known.sample("laplace", draws=2000), kriged(bool(known.mesh))
    by_year = plain.indicators(CELLS["year"])
    for drawn, weights in [
        (posterior.total(frame=CELLS), by_year),
        (posterior.predict(CELLS), np.eye(len(CELLS))),
    ]:
        se = np.diagonal(weights.T @ errors @ weights) ** 0.5
        # Both bounds are five Monte Carlo errors.
        assert (abs(drawn["estimate"] - mean @ weights) < 0.08 * se).all()
        assert_allclose(drawn["se"], se, rtol=0.056)
    # Rows that differ only in a covariate are not one cell.
    twice = pd.concat([CELLS[:3], CELLS[:3].assign(depth=9.0)], ignore_index=True)
    exact = known.fit().predict(twice)
    assert_allclose(posterior.predict(twice)["se"], exact["se"], rtol=0.056)


@pytest.mark.long
def test_many_single_cells_take_the_quick_route_to_the_same_answer(monkeypatch):
    fixed = {n: x for n, x in (FIELDS | SLOPES).items() if not n.startswith("spatial")}
    formula = f"level ~ heat + {TERMS.replace(' + spatial_varying(heat)', '')}"
    fit = stb.SpaceTimeModel(formula, TOWS, fixed=fixed, **TWO).fit()
    slow = fit.predict(CELLS)
    monkeypatch.setattr(sites, "WORTHWHILE", 0.01)
    quick = fit.predict(CELLS)
    assert_allclose(quick[["estimate", "se"]].to_array(), slow[["estimate", "se"]].to_array())


@pytest.mark.long
def test_a_forecast_does_not_gain_by_the_steps_of_a_walk():
    table = TOWS.assign(heat=1 + TOWS["heat"] / 3, amount=np.exp(TOWS["level"] - 5))
    fixed = {"time_varying(heat)_var": 0.03, "nugget": 0.3}
    settings = {**points.PLACE, "covariance": "independent", "family": "lognormal", "fixed": fixed}
    fit = stb.SpaceTimeModel("amount ~ time_varying(heat)", table, solver="mesh", **settings).fit()
    cells = points.cells([2004, 2014]).assign(heat=2.0)
    last, later = fit.total(frame=cells, target="expected")["estimate"].values
    # Ten steps would raise it by exp(10 × 0.03 × 2² / 2) = 1.8.
    assert later / last == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_a_saved_fit_has_them(known, tmp_path):
    fit = known.fit()
    fit.save(tmp_path / "fit.nc")
    again = stb.load(tmp_path / "fit.nc")
    assert_allclose(again.total(frame=CELLS)["covariance"], fit.total(frame=CELLS)["covariance"])


@pytest.mark.parametrize(
    ("terms", "settings", "message"),
    [
        ("(haet | vessel)", {}, "Did you mean 'heat'"),
        ("spatial_varying(gap)", {}, "'gap' is missing on row 3"),
        ("time_varying(log(depth))", {}, "infinite or undefined"),
        ("(one | vessel)", {}, "'one' is the same on every surveyed row"),
        ("spatial_varying(one)", {}, "'one' is the same on every surveyed row"),
        ("time_varying(factor(one))", {}, "is the same on every surveyed row"),
        ("spatial_varying(I(x > 5))", {"strata": "side"}, "is the same on every surveyed row"),
        ("(tons | vessel)", {}, r"never varies within a level.*beside \(1 \| vessel\)"),
        ("(tons || vessel)", {}, "never varies within a level"),
        ("(heat | one)", {}, "Only one level of 'one'"),
        ("(heat + I(2 * heat) | vessel)", {}, "collinear"),
        ("(poly(heat, 8) | vessel)", {}, "9 correlated effects"),
        ("time_varying(1)", {"time": None}, "needs times.*time="),
        ("time_varying(1)", {"time": "one"}, "Only one time"),
        ("time_varying(1, corr = 'ar1')", {"time": "heat"}, "Leave out corr="),
        ("spatial_varying(heat)", {"covariance": "independent"}, "Leave out covariance="),
        ("spatial_varying(heat)", {"time": None, "space_corr": "linear"}, "variogram has none"),
    ],
)
def test_refusals(terms, settings, message):
    table = TOWS.assign(one=1, gap=TOWS["heat"].where(TOWS.index != 3), side=TOWS["x"] > 5)
    table["tons"] = table["vessel"].map(ord)
    with pytest.raises(stb.InputError, match=message):
        stb.SpaceTimeModel(f"level ~ {terms}", table, **{**TWO, **settings})


def test_a_layout_takes_them():
    layout = stb.SpaceTimeLayout(TOWS.drop(columns="level"), formula=f"~ {TERMS}", **points.PLACE)
    assert {*SLOPES} <= {*layout.spec.structure.parameters}


def test_a_frame_needs_the_covariates(known):
    fit = known.fit()
    with pytest.raises(stb.InputError, match="no column 'depth'"):
        fit.total(frame=CELLS.drop(columns="depth"))
    with pytest.raises(stb.InputError, match="'depth' is missing on row 0"):
        fit.total(frame=CELLS.assign(depth=CELLS["depth"].shift()))


@pytest.mark.parametrize(
    "term", ["(0 + heat | vessel)", "spatial_varying(heat)", "time_varying(1)"]
)
def test_the_intensity_model_refuses_them_by_name(term):
    with pytest.raises(stb.InputError) as refusal:
        stb.IntensityModel(f"one ~ {term}", TOWS.assign(one=1), shapely.box(0, 0, 10, 10), area=0.1)
    assert f"take {term} out" in str(refusal.value)


# sdmTMB 0.7.4 on the coarse mesh: the log-likelihood, and the term's standard deviation.
COD = {
    "0 + factor(year) + spatial_varying(I((year - 2010) / 5))": (-6499.64, 0.673),
    "log(depth / 150) + I(log(depth / 150)^2) + time_varying(1)": (-6273.6717, 0.3457),
}


@pytest.mark.long
@pytest.mark.parametrize("terms", COD)
def test_the_cod_against_sdmtmb(terms, data_folder):
    parts = (pd.read_csv(data_folder / f"trawl/coarse_{n}.csv") for n in ("vertices", "triangles"))
    settings = {"family": "tweedie", "mesh": stb.Mesh(*parts), **TWO}
    settings["fixed"] = {"interaction_var": 0} if "spatial" in terms else None
    fit = stb.SpaceTimeModel(f"density ~ {terms}", stb.datasets.cod(), **settings).fit()
    variance = next(fit.params[name].item() for name in fit.params if "varying" in name)
    assert (fit.loglik, variance**0.5) == pytest.approx(COD[terms], abs=1e-3)
