"""The real surveys, against the authors' R code and independent dense computations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import stbayes as stb
from tests import plain
from tests.surveys import MOOSE_COLUMNS, MOOSE_FORMULA, floats, pools_strata

PUBLISHED = {
    "space_var": 16.366460444334,
    "space_nugget": 7.776308078992,
    "space_range": 4.508521645166667,
    "time_var": 0.292524178701,
    "time_nugget": 0.004108589789,
    "time_range": 3.677719999232,
    "interaction_var": 25.532001172723,
    "nugget": 36.467386054417,
}
PUBLISHED_TOTALS = {
    2014: (2475.957443, 234.1076766),
    2015: (2270.333107, 224.5070547),
    2016: (2518.387676, 277.3362275),
    2017: (2746.642013, 215.733454),
    2018: (2957.352806, 209.3565912),
    2019: (2898.90495, 214.4718294),
    2020: (3000.658528, 216.8652599),
}
# The authors' parameters, with −2ℓ and the test RMSPE there.
OREGON = {
    "product_sum": (
        {
            "space_var": 98.43084855057728,
            "space_nugget": 0.08975731564749931,
            "space_range": 452.5097976660414,
            "time_var": 0.0681456901648409,
            "time_nugget": 0.021693473560069735,
            "time_range": 1.2480906629036395,
            "interaction_var": 11.099330816873106,
            "nugget": 9.010463104776147,
        },
        5378.75516372124,
        4.643941575539626,
    ),
    "sum": (
        {
            "space_var": 165.06594020615094,
            "space_nugget": 0.2046079148592521,
            "space_range": 803.4293679248223,
            "time_var": 10.89555013761254,
            "time_nugget": 0.36132905307516,
            "time_range": 2.922119890748977,
            "nugget": 13.606026662563185,
        },
        5503.2861693361565,
        4.825534752434205,
    ),
    "separable": (
        {
            "interaction_var": 55.93396364459762,
            "space_nugget_share": 0.3674590868547178,
            "time_nugget_share": 0.41630990120589983,
            "space_range": 879.1997336294113,
            "time_range": 39.45616482370671,
        },
        5485.715081537718,
        6.097038853889211,
    ),
}


def moose_model(moose, formula=MOOSE_FORMULA, **settings):
    return stb.SpaceTimeModel(formula, moose, **{**MOOSE_COLUMNS, "variance": "~ 1", **settings})


@pytest.mark.long
def test_moose_strata_get_their_own_spreads_by_default(moose):
    fit = moose_model(moose, variance=None).fit()
    assert -2 * fit.loglik == approx(3365.737, abs=0.002)
    assert pair(fit.total().sel(Surveyyear=2020)) == approx((2956.5, 207.2), abs=0.1)


def pair(totals):
    return float(totals["estimate"]), float(totals["se"])


def test_moose_at_the_published_parameters(moose):
    fit = moose_model(moose, fixed=PUBLISHED).fit()
    assert -2 * fit.loglik == approx(3478.324240643, rel=1e-10)
    totals = fit.total()
    for year, expected in PUBLISHED_TOTALS.items():
        assert pair(totals.sel(Surveyyear=year)) == approx(expected, rel=1e-6)
    assert pair(stb.difference(totals, 2020, 2019)) == approx((101.753578, 237.272528), rel=1e-6)
    next_year = moose.query("Surveyyear == 2020").assign(Surveyyear=2021, totalmoosena=np.nan)
    assert pair(fit.total(frame=next_year, by=[])) == approx((2995.360528, 320.194483), rel=1e-6)


def test_moose_coefficients_at_the_published_parameters(moose):
    """The authors' coefficients are 1e-4 off those that their own totals require."""
    table = moose.rename(columns={"xcoords": "x", "ycoords": "y", "Surveyyear": "t"})
    seen, y = table["totalmoosena"].notna().values, table["totalmoosena"].dropna().values
    sigma, x = (
        plain.covariance(table, PUBLISHED),
        plain.design(table.assign(cover=table["strat_origin"] == "LOW")),
    )
    beta, spread = plain.gls(sigma[seen][:, seen], x[seen], y)
    coefficients = moose_model(moose, fixed=PUBLISHED).fit().coefficients
    assert_allclose(coefficients["estimate"], beta, rtol=1e-10)
    assert_allclose(coefficients["se"], np.diagonal(spread) ** 0.5, rtol=1e-10)

    authors = np.array([9.618400942, -4.554621527])
    assert_allclose(coefficients["estimate"], authors, rtol=2e-4)
    assert_allclose(coefficients["se"], [1.0126932, 0.9252707], rtol=2e-4)

    def total_2020(beta):
        kriged = x @ beta + sigma[:, seen] @ np.linalg.solve(
            sigma[seen][:, seen], y - x[seen] @ beta
        )
        return kriged[table["t"] == 2020].sum()

    assert total_2020(beta) == approx(PUBLISHED_TOTALS[2020][0], abs=1e-6)
    assert total_2020(authors) != approx(PUBLISHED_TOTALS[2020][0], abs=0.01)


@pools_strata
def test_moose_optimum(moose):
    fit = moose_model(moose).fit()
    assert fit.converged and -2 * fit.loglik <= 3475.42
    totals, params = fit.total(), floats(fit.params)
    assert pair(totals.sel(Surveyyear=2020)) == approx((2934.82, 224.96), abs=0.02)
    assert pair(totals.sel(Surveyyear=2016)) == approx((2654.81, 376.47), abs=0.05)
    expected = {"space_var": 41.62, "space_range": 3.452, "interaction_var": 29.69, "nugget": 16.58}
    assert {name: params[name] for name in expected} == approx(expected, rel=1e-3)
    assert params["space_nugget"] == 0
    summary = " ".join(fit.summary().split())
    assert "boundary: space_nugget = 0" in summary and "time_range is not identified" in summary


@pools_strata
def test_moose_with_gaussian_correlation_in_space(moose):
    fit = moose_model(moose, space_corr="gaussian").fit()
    assert -2 * fit.loglik == approx(3473.9595, abs=1e-3)
    assert pair(fit.total().sel(Surveyyear=2020)) == approx((2963.01, 226.95), abs=0.05)


def test_moose_strata_fitted_separately(moose):
    fit = moose_model(moose, "totalmoosena ~ 1", strata="strat_origin").fit()
    # HIGH has a second mode, which is 0.165 worse.
    assert -2 * fit.loglik == approx(1072.5993 + 2281.5649, abs=1e-3)
    totals = fit.total(by=["Surveyyear", "strat_origin"]).sel(Surveyyear=2020)
    assert pair(totals.sel(strat_origin="LOW")) == approx((270.69, 85.8), abs=0.05)
    assert pair(totals.sel(strat_origin="HIGH")) == approx((2595.99, 207.79), abs=0.05)


@pools_strata
def test_moose_in_space_alone(moose):
    year = moose.query("Surveyyear == 2020")
    fit = moose_model(year, time=None).fit()
    assert -2 * fit.loglik == approx(653.0761, abs=1e-3)
    assert floats(fit.params) == approx(
        {"space_var": 35.5, "space_range": 5.14, "nugget": 56.9}, rel=5e-3
    )
    assert pair(fit.total()) == approx((2872.2, 320.3), abs=0.1)


def test_moose_in_space_alone_with_separate_strata(moose):
    """sptotal's total comes from a second, slightly worse mode of the LOW stratum."""
    year, settings = moose.query("Surveyyear == 2020"), {"time": None, "strata": "strat_origin"}
    free = moose_model(year, "totalmoosena ~ 1", **settings).fit()
    second = moose_model(
        year, "totalmoosena ~ 1", fixed={"space_range": {"LOW": 9.2}}, **settings
    ).fit()
    assert pair(second.total()) == approx((2900.4, 297.0), abs=0.1)
    assert free.loglik > second.loglik + 0.005
    assert pair(free.total()) == approx((2900.4, 297.0), rel=4e-3)


@pytest.mark.parametrize(
    ("strata", "expected"),
    [("strat_origin", (2853.475123, 307.952434)), (None, (3052.233333, 374.397458))],
)
def test_moose_design_based(moose, strata, expected):
    with pytest.warns(stb.StbayesWarning, match="NaN for Surveyyear '2016'"):
        table = moose if strata else moose[["totalmoosena", "Surveyyear"]]
        totals = stb.design_total(table, "totalmoosena", strata=strata, time="Surveyyear")
    assert pair(totals.sel(Surveyyear=2020)) == approx(expected, rel=1e-8)


def oregon_fit(oregon, **settings):
    train, test = oregon.query("TYPE == 'TRAIN'"), oregon.query("TYPE == 'TEST'")
    formula = "TMAX ~ ELEVATION + TIMES + PRCP"
    fit = stb.SpaceTimeModel(
        formula, train, x="LONGITUDE", y="LATITUDE", time="TIMES", variance="~ 1", **settings
    ).fit()
    predicted = stb.as_table(fit.predict(test, level=0.95)).set_index("row")
    errors = pd.DataFrame(
        {
            "squared": (predicted["estimate"] - test["TMAX"]) ** 2,
            "covered": test["TMAX"].between(predicted["lower"], predicted["upper"]),
        }
    )
    return fit, errors["squared"].mean() ** 0.5, errors["covered"].mean()


@pytest.mark.parametrize("covariance", OREGON)
def test_oregon_at_the_authors_parameters(oregon, covariance):
    params, deviance, expected_rmspe = OREGON[covariance]
    fit, rmspe, coverage = oregon_fit(oregon, covariance=covariance, fixed=params)
    assert (-2 * fit.loglik, rmspe) == approx((deviance, expected_rmspe), rel=1e-8)
    if covariance == "product_sum":
        assert coverage == approx(0.959)
        estimates = [
            79.14884774776613,
            -0.012303367301615636,
            0.3078773655345574,
            -0.1481815851450909,
        ]
        errors = [7.308494320386679, 0.001556448208401415, 0.07483622520223707, 0.11935889959024801]
        assert_allclose(fit.coefficients["estimate"], estimates, rtol=1e-6)
        assert_allclose(fit.coefficients["se"], errors, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_oregon_optimum_on_each_solver(oregon, solver):
    fit, rmspe, _ = oregon_fit(oregon, solver=solver)
    assert fit.converged and -2 * fit.loglik <= 5378.46
    assert rmspe == approx(4.6374, abs=1e-3)
    assert f"Solver: {solver}" in fit.summary()


@pytest.mark.long
@pytest.mark.parametrize("covariance", ["sum", "separable"])
def test_oregon_other_structures_improve_on_the_authors(oregon, covariance):
    fit = oregon_fit(oregon, covariance=covariance)[0]
    assert fit.converged and -2 * fit.loglik < OREGON[covariance][1]


def test_oregon_with_independent_errors(oregon):
    assert oregon_fit(oregon, covariance="independent")[1] == approx(8.136374086078268, rel=1e-8)
