"""Anisotropy, barriers and two ranges, against whole matrices and sdmTMB."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special

import stbayes as stb
from stbayes.errors import IdleOptionWarning
from stbayes.solvers.sparse.anisotropy import AnisotropicSpde
from stbayes.solvers.sparse.spde import Spde
from tests import chance, points

pytestmark = pytest.mark.filterwarnings("ignore:.*The mesh's edges")

VERTICES, TRIANGLES = points.MESH.vertices, points.MESH.triangles
# Beside the tows, which lie from 0 to 10.
IS_LAND = (VERTICES[TRIANGLES, 0] > 8.5).all(axis=1) & (VERTICES[TRIANGLES, 1] < 8).all(axis=1)
MESH = stb.Mesh(VERTICES, TRIANGLES, barrier=IS_LAND)
TOWS = points.tows().query("x < 8.5")
FRAME = points.cells().query("x < 8.5")
SETTINGS = {**points.PLACE, "covariance": "two_field", "time_corr": "ar1"}
SETTINGS |= {"anisotropy": True, "share_range": False}
PARAMS = {"space_var": 0.8, "interaction_var": 0.5, "nugget": 0.3, "time_ar1": 0.6}
PARAMS |= {"space_range": 4.0, "interaction_range": 1.5, "space_angle": 125.0, "space_ratio": 0.4}


def stretched(places, angle, ratio):
    turned = (places @ [1, 1j]) * np.exp(-1j * np.radians(angle))
    return np.column_stack([turned.real, turned.imag / ratio])


def precision(scale, angle=0, ratio=1, is_land=IS_LAND):
    """Bakka et al.'s, in stretched coordinates and one triangle at a time."""
    places, size = stretched(VERTICES, angle, ratio), len(VERTICES)
    k, masses = np.zeros((size, size)), np.zeros(size)
    for corners, practical in zip(TRIANGLES, 2 * scale * np.where(is_land, 0.1, 1), strict=True):
        affine = np.column_stack([np.ones(3), places[corners]])
        area, slopes = abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)[1:]
        k[np.ix_(corners, corners)] += area * (np.eye(3) / 3 + practical**2 / 8 * slopes.T @ slopes)
        masses[corners] += practical**2 * area / 3
    return 2 / np.pi * k / masses @ k


def covariance(table, params, mesh):
    places, shape = table[["x", "y"]].to_numpy(), (params["space_angle"], params["space_ratio"])

    def field(scale):
        if not mesh:
            moved = stretched(places, *shape)
            return np.exp(-np.linalg.norm(moved[:, None] - moved, axis=2) / scale)
        corners, weights, _ = MESH.project(places)
        design = np.einsum("nk,nkv->nv", weights, np.eye(len(VERTICES))[corners])
        return design @ np.linalg.solve(precision(scale, *shape), design.T)

    lag = abs(table[["year"]].to_numpy() - table["year"].to_numpy())
    changing = field(params["interaction_range"]) * params["time_ar1"] ** lag
    total = params["space_var"] * field(params["space_range"]) + params["nugget"] * np.eye(len(lag))
    return total + params["interaction_var"] * changing


def whole(spde, values):
    matrix = np.zeros((spde.size,) * 2)
    matrix[spde.pattern.rows, spde.pattern.columns] = values
    return matrix


@pytest.mark.parametrize(("kind", "theta"), [(Spde, [3.0]), (AnisotropicSpde, [3.0, 70.0, 0.3])])
@pytest.mark.parametrize("is_land", [IS_LAND, 0 * IS_LAND])
def test_the_precision_and_its_slopes(kind, theta, is_land):
    spde = kind(stb.Mesh(VERTICES, TRIANGLES, barrier=is_land), np.zeros(2))
    plain = precision(*theta, is_land=is_land)
    np.testing.assert_allclose(whole(spde, spde.values(theta)), plain, atol=1e-10)
    assert spde.log_det(theta) == pytest.approx(np.linalg.slogdet(plain)[1])
    root = spde.colour(theta, np.eye(spde.size))
    np.testing.assert_allclose(root @ root.T @ plain, np.eye(spde.size), atol=1e-9)
    for step, slope, of_log_det in zip(
        1e-6 * np.eye(len(theta)), spde.slopes(theta), spde.log_det_slopes(theta), strict=True
    ):
        change = precision(*theta + step, is_land=is_land) - precision(
            *theta - step, is_land=is_land
        )
        np.testing.assert_allclose(whole(spde, slope), change / 2e-6, atol=1e-6)
        expected = np.trace(np.linalg.solve(plain, change / 2e-6))
        assert of_log_det == pytest.approx(expected, abs=1e-5)


def test_the_angle_and_ratio_mean_what_they_do_without_a_mesh():
    places = np.random.default_rng(0).uniform(0, 4, (12, 2))
    mesh = stb.make_mesh(places, cutoff=0.1, margin=6, boundary=shapely.box(-1, -1, 5, 5))
    spde, (corners, weights, _) = AnisotropicSpde(mesh, np.zeros(2)), mesh.project(places)
    design = np.zeros((spde.size, 12))
    design[corners, np.arange(12)[:, None]] = weights
    table, given = pd.DataFrame(places, columns=["x", "y"]), {"x": "x", "y": "y"}
    layout = stb.SpaceTimeLayout(table, **given, space_corr="matern", anisotropy=True)
    params = {"space_range": 2.0, "space_angle": 30.0, "space_ratio": 0.5, "space_smoothness": 1.0}
    space = layout.spec.structure.terms[0].correlation("space", params)
    scaled = 2**0.5 / 2 * space.distances(places, places) + 1e-12
    found = design.T @ spde.solve([2.0, 30.0, 0.5], design)
    np.testing.assert_allclose(found, scaled * special.k1(scaled), atol=0.025)


@pytest.mark.long
@pytest.mark.parametrize("mesh", [MESH, None])
def test_the_likelihood_and_its_gradient(mesh, x64):
    model = stb.SpaceTimeModel("level ~ 1", TOWS, mesh=mesh, **SETTINGS)

    def plain(params):
        sigma = covariance(TOWS, params, mesh)
        return points.reml(sigma, np.ones((len(TOWS), 1)), TOWS["level"].values)

    value, gradient = jax.jit(jax.value_and_grad(model.log_likelihood))(PARAMS)
    assert value == pytest.approx(plain(PARAMS), abs=1e-8)
    for name, at in PARAMS.items():
        low, high = (plain({**PARAMS, name: at + step}) for step in (-1e-6, 1e-6))
        assert gradient[name] == pytest.approx((high - low) / 2e-6, rel=1e-4, abs=1e-6), name


@pytest.mark.parametrize("mesh", [MESH, pytest.param(None, marks=pytest.mark.long)])
def test_totals_forecasts_simulation_and_saving(mesh, tmp_path):
    model = stb.SpaceTimeModel("level ~ 1", TOWS, mesh=mesh, fixed=PARAMS, **SETTINGS)
    joint, seen = covariance(pd.concat([TOWS, FRAME]), PARAMS, mesh), covariance(TOWS, PARAMS, mesh)
    mean, spread = points.krige(seen, joint, np.ones((len(joint), 1)), TOWS["level"].values)
    weights, fit = pd.get_dummies(FRAME["year"]).to_numpy(float), model.fit()
    fit.save(tmp_path / "fit.nc")
    for each in (fit, stb.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        totals = each.total(frame=FRAME)
        np.testing.assert_allclose(totals["estimate"], mean @ weights, rtol=1e-8)
        np.testing.assert_allclose(totals["covariance"], weights.T @ spread @ weights, rtol=1e-6)
    drawn = stb.simulate(model, draws=2000).values
    chance.assert_gaussian(drawn, drawn.mean(axis=0), seen)


def test_a_total_names_its_cells_on_land():
    fit = stb.SpaceTimeModel("level ~ 1", TOWS, mesh=MESH, fixed=PARAMS, **SETTINGS).fit()
    frame = FRAME.reset_index(drop=True)
    frame.loc[[0, 1], "x"] = 11.0
    with pytest.warns(stb.StbayesWarning, match="on land.* rows 0 and 1"):
        fit.total(frame=frame)


def test_semivariograms_have_both_ranges():
    structure = stb.SpaceTimeModel("level ~ 1", TOWS, **SETTINGS).spec.structure
    expected = 0.8 * np.exp(-2 / 4) + 0.5 * np.exp(-2 / 1.5) * 0.6**3
    assert structure.stationary(PARAMS).at(np.array(2.0), np.array(3.0)) == pytest.approx(expected)


@pytest.mark.parametrize("changes", [{"covariance": "sum"}, {"time": None}])
def test_a_second_range_needs_a_second_field(changes):
    table = TOWS if "covariance" in changes else TOWS.drop(columns="year")
    with pytest.warns(IdleOptionWarning, match="share_range= has no effect"):
        stb.SpaceTimeModel("level ~ 1", table, **points.PLACE | changes, share_range=False)


def test_only_the_default_correlation_gives_way_to_a_mesh():
    plain = stb.SpaceTimeModel("level ~ 1", TOWS, **SETTINGS)
    for model in (plain, pickle.loads(pickle.dumps(plain))):
        assert model.with_changes(mesh=MESH).spec.structure.terms[0].space_corr == "matern"
    with pytest.raises(stb.InputError, match="Leave out space_corr"):
        plain.with_changes(space_corr="exponential").with_changes(mesh=MESH)


@pytest.mark.long
def test_the_search_finds_any_direction():
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (500, 2)), columns=["x", "y"])
    given = {"x": "x", "y": "y", "anisotropy": True, "mesh": stb.make_mesh(table, "x", "y")}
    # 110° is across the first start.
    for angle, ratio in [(179, 0.15), (110, 0.15), (110, 0.4)]:
        truth = {"space_var": 1, "nugget": 0.05, "space_range": 30}
        truth |= {"space_angle": angle, "space_ratio": ratio}
        table["z"] = stb.simulate_field(table, truth, seed=1, **given).values.ravel()
        model = stb.SpaceTimeModel("z ~ 1", table, **given)
        fit = model.fit()
        assert fit.converged and fit.loglik > model.fit(starts=4).loglik - 1e-3
        assert abs((fit.params["space_angle"] - angle + 90) % 180 - 90) < 12


@pytest.mark.long
def test_a_barrier_keeps_two_shores_apart():
    rng, land = np.random.default_rng(1), shapely.box(49, -50, 51, 80)
    table = pd.DataFrame(rng.uniform(0, 100, (600, 2)), columns=["x", "y"]).query("abs(x - 50) > 1")
    # Beyond the spit's end the two sides meet.
    share = np.interp(table["y"], [80, 100], [1, 0])
    mean = 10 ** (0.5 + share * np.where(table["x"] < 50, 0.5, -0.5))
    table["z"], errors = rng.gamma(8, mean / 8), []
    shores = pd.DataFrame({"x": np.repeat([48, 52], 12), "y": np.tile(np.arange(5, 65, 5), 2)})
    for barrier in (land, None):
        mesh = stb.make_mesh(table, "x", "y", barrier=barrier)
        fit = stb.SpaceTimeModel("z ~ 1", table, x="x", y="y", family="gamma", mesh=mesh).fit()
        totals = fit.total("x", frame=shores, target="expected")
        errors.append(abs(totals["estimate"].values / 12 / [10, 1] - 1))
    assert errors[0].max() < 0.15 and errors[1].min() > 0.25


# sdmTMB 0.7.4 on its coarse mesh: the log-likelihood, the index, and the standard error of its log.
COD = {
    ("anisotropy", True): (
        -6417.9256,
        [936057, 1828080, 1784240, 453132, 719468, 1346790, 1422560, 1478570, 747608],
        [0.1821, 0.1532, 0.1953, 0.1625, 0.1686, 0.1409, 0.161, 0.1452, 0.1643],
    ),
    ("share_range", False): (
        -6414.1485,
        [963503, 1947330, 1842610, 447575, 740999, 1368500, 1427010, 1531250, 765693],
        [0.1874, 0.1715, 0.2044, 0.1615, 0.1709, 0.1444, 0.1587, 0.1543, 0.165],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("option", "value"), COD)
def test_the_cod_against_sdmtmb(option, value, data_folder):
    files = (data_folder / f"trawl/coarse_{name}.csv" for name in ("vertices", "triangles"))
    given = {**points.PLACE, "covariance": "two_field", "time_corr": "independent", option: value}
    given |= {"family": "tweedie", "mesh": stb.Mesh(*map(pd.read_csv, files))}
    fit = stb.SpaceTimeModel("density ~ 0 + factor(year)", stb.datasets.cod(), **given).fit()
    totals = fit.total(frame=stb.datasets.cod_grid(), weights="area", target="expected")
    loglik, index, cv = COD[option, value]
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    np.testing.assert_allclose(totals["estimate"], index, rtol=0.04)
    np.testing.assert_allclose(totals["se"] / totals["estimate"], cv, rtol=0.1)
