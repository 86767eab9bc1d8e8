"""`survey_likelihood` against dense computations, and inside NumPyro's handlers."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from pytest import approx

import stbayes as stb
from stbayes.evidence import Evidence
from tests import plain
from tests.surveys import PRODUCT_SUM, fixed_fit, floats, model, simulate

pytestmark = pytest.mark.usefixtures("x64")
TABLE = simulate(missing=50).assign(count=lambda t: t["count"].mask(t["t"] == 4))
IS_FLOWN = np.unique(TABLE["t"]) != 4


@pytest.fixture(scope="module")
def totals():
    return fixed_fit(TABLE).total()


def density(totals, abundance):
    return log_density(lambda: stb.survey_likelihood("s", totals, abundance), (), {}, {})[0]


def joint(params, weights, abundance):
    """log p(y | T) from the joint normal of the counts and the totals, each with a vague level."""
    x = np.column_stack([weights, TABLE["cover"]])
    sigma, seen = plain.covariance(TABLE, params) + 1e6 * x @ x.T, TABLE["count"].notna().values
    slopes = np.linalg.solve(weights.T @ sigma @ weights, weights.T @ sigma[:, seen]).T
    inverse = np.linalg.inv(sigma[seen][:, seen] - slopes @ weights.T @ sigma[:, seen])
    rest = TABLE["count"].values[seen] - slopes @ abundance
    return slopes.T @ inverse @ rest, slopes.T @ inverse @ slopes  # its gradient and curvature


@pytest.mark.parametrize("by", [["t"], ["t", "zone"]])
def test_the_peak_and_curvature_are_those_of_a_dense_joint_computation(by):
    found = fixed_fit(TABLE).total(by=by)
    weights = plain.indicators(TABLE.groupby(by).ngroup())
    used = (found["surveyed"] > 0).values.ravel() & (found["se"] > 0).values.ravel()
    assert used.sum() == 5 * len(by)
    slope, curvature = joint(PRODUCT_SUM, weights[:, used], np.zeros(used.sum()))
    peak = np.full(len(used), np.nan)  # An unflown year's value is never read.
    peak[used] = np.linalg.solve(curvature, slope)
    assert abs(peak - found["estimate"].values.ravel())[used].max() > 1

    def at(values):
        return density(found, values.reshape(found["estimate"].shape))

    assert_allclose(jax.grad(at)(peak), 0, atol=1e-3)
    assert_allclose(-jax.hessian(at)(peak)[used][:, used], curvature, atol=1e-4)
    # Away from the peak it is that normal in T̂ log(T / T̂).
    step = peak[used] * np.log(1.1)
    assert at(1.1 * peak) - at(peak) == approx(-step @ curvature @ step / 2, rel=1e-2)


@pytest.mark.long
def test_a_fit_and_a_posterior_give_the_evidence_of_own_levels():
    fixed = {name: value for name, value in PRODUCT_SUM.items() if name != "nugget"}
    chosen = model(TABLE, fixed=fixed)
    fit = chosen.fit()
    slope, curvature = joint(floats(fit.params), plain.indicators(TABLE["t"])[:, IS_FLOWN], [0] * 5)
    peak = np.zeros(6)
    peak[IS_FLOWN] = np.linalg.solve(curvature, slope)
    for result in (fit, chosen.sample("laplace")):
        found = result.total()
        newton = jax.hessian(lambda at, found=found: density(found, at))(peak)[IS_FLOWN][
            :, IS_FLOWN
        ]
        step = np.linalg.solve(newton, jax.grad(density, 1)(found, peak)[IS_FLOWN])
        errors = np.linalg.inv(curvature).diagonal() ** 0.5
        assert (abs(step) < 0.15 * errors).all()
        assert_allclose(np.linalg.inv(-newton).diagonal() ** 0.5, errors, rtol=0.15)


def test_the_error_in_detection_is_shared_between_years():
    table = TABLE.assign(count=(10 * TABLE["count"]).round()).query("t != 4")
    detection = stb.Detection(0.5, se=0.1, group_size=1)
    found = stb.design_total(table, "count", time="t", detection=detection)
    peak = found["estimate"].values
    together, apart = (density(found, peak * f) for f in (1.2, [1.2, 1, 1, 1, 1]))
    assert density(found, peak) - together == approx((np.log(1.2) / 0.2) ** 2 / 2, rel=0.15)
    assert apart < together - 1  # though it moves one year, and not five


def test_each_flight_counts_once_under_any_plate(totals):
    values = np.array([1.0, 1.05, 0.9])[:, None] * totals["estimate"].values
    each = [density(totals, row) for row in values]

    def within(plates, abundance):
        with numpyro.plate_stack("plate", plates):
            stb.survey_likelihood("s", totals, abundance)

    for plates, abundance, expected in [
        ((6,), values[0], each[0]),
        ((3,), values, sum(each)),
        ((3, 6), values, sum(each)),
    ]:
        found = jax.jit(lambda a, p=plates: log_density(within, (p, a), {}, {})[0])(abundance)
        assert found == approx(expected)

    def herd():
        size = numpyro.sample("size", numpyro.distributions.LogNormal(5).expand((6,)).to_event())
        stb.survey_likelihood("s", totals, size)

    assert Predictive(herd, num_samples=3)(jax.random.key(0))["size"].shape == (3, 6)


def test_totals_may_be_picked_rescaled_and_joined(totals):
    peak = totals["evidence"].values

    def fall(found, values):
        return float(density(found, values) - density(found, 1.1 * values))

    assert fall(totals / 1000, peak / 1000) == approx(fall(totals, peak))
    assert fall(totals.isel(t=[5, 4, 3, 2, 1, 0]), peak[::-1]) == approx(fall(totals, peak))
    variance = totals["evidence_covariance"].values[1, 1]
    assert fall(totals.sel(t=1), peak[1]) == approx((peak[1] * np.log(1.1)) ** 2 / variance / 2)
    twice = xr.concat([totals, totals], "survey")
    with pytest.warns(stb.StbayesWarning, match="look like parts of one fit"):
        assert fall(twice, np.array([peak, peak])) == approx(2 * fall(totals, peak))
    assert np.isfinite(jax.grad(density, 1)(totals, -peak)).all()


def test_refusals(totals):
    with pytest.raises(stb.InputError, match=r"shape \(5,\), but the totals have \{'t': 6\}"):
        density(totals, np.ones(5))
    with pytest.raises(stb.InputError, match="no comparison, ratio or table"):
        density(stb.ratio(totals, 1, 0), 1.0)
    with pytest.raises(stb.InputError, match="all prediction"):
        density(totals.sel(t=4), 1.0)
    sites = TABLE.merge(pd.DataFrame({"copy": range(6)}), how="cross").eval("x = x + 50 * copy")
    many = fixed_fit(sites).total(by=["t", "x"]).isel(x=0)
    with pytest.raises(stb.InputError, match="Over 500 totals"):
        density(many, np.ones(6))


def test_the_skew_does_not_hang_on_the_interval_that_is_shown(totals):
    wide = totals.assign(lower=totals["lower"] - 1e6)
    assert density(wide, 1.3 * totals["evidence"].values) == density(
        totals, 1.3 * totals["evidence"].values
    )


def zones(has_census=False):
    """One rises and the other falls."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(5), range(10), range(4)], names=["t", "x", "y"])
    table = table.to_frame(index=False).assign(zone=lambda t: np.where(t["x"] < 5, "a", "b"))
    counts = rng.poisson(12 * np.exp(np.where(table["zone"] == "a", 0.15, -0.15) * table["t"]))
    is_flown = pd.Series(rng.random(200)).groupby([table["t"], table["zone"]]).rank() <= 6
    is_flown |= has_census & (table["zone"] == "a")
    table["count"] = np.where(is_flown, counts, np.nan)
    settings = {"x": "x", "y": "y", "time": "t", "covariance": "independent", "variance": "~ 1"}
    expansion = 20 * table[table["zone"] == "b"].groupby("t")["count"].mean().values
    return table, stb.SpaceTimeModel("count ~ zone", table, **settings).fit(), expansion


@pytest.mark.parametrize("has_census", [False, True])
def test_part_of_the_region_borrows_nothing_from_the_rest(has_census):
    """With independent errors, a zone at its own level is its sample's expansion."""
    table, fit, expansion = zones(has_census)
    for part in (
        fit.total(by=["t", "zone"]).sel(zone="b"),
        fit.total(weights=table["zone"] == "b"),
        fit.total(frame=table[table["zone"] == "b"]),
    ):
        assert_allclose(Evidence.of(part).estimates, expansion)
        assert stb.ratio(part, 4, 0)["estimate"] == approx(expansion[4] / expansion[0])


def test_surveys_that_were_joined_are_told_of_their_detection():
    table, detection = zones()[0], stb.Detection(0.7, 0.1, group_size=1)
    parts = [stb.design_total(each, "count", detection=detection) for _, each in table.groupby("t")]
    with pytest.warns(stb.StbayesWarning, match="put them in one table"):
        density(xr.concat(parts, "t"), np.ones(5))
