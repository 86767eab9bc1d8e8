"""The Poisson-link delta families, and a second formula. test_declaration.py has the likelihood."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats

import stbayes as stb
from stbayes.families.base import Surface
from stbayes.families.registry import FAMILIES
from stbayes.spacetime.sampling.parameter_draws import _bias
from tests import chance
from tests.surveys import floats
from tests.terms.cases import PLACE

GAMMA = "delta_gamma_poisson_link"


def survey():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 3, (600, 3)), columns=["x", "y", "cover"])
    table = table.assign(t=np.arange(600) % 2, swept=rng.uniform(0.3, 3, 600))
    groups = table["swept"] * np.exp(0.5 * table["cover"] - 1)
    chance = -np.expm1(-groups)
    amounts = rng.gamma(3, groups * np.exp(1 + 0.3 * table["t"]) / chance / 3)
    return table.assign(catch=((rng.random(600) < chance) * amounts).where(table.index < 400))


TABLE = survey()


def moments(rows, values):
    """Thorson (2018): each row's chance, and its mean where there is any."""
    groups = rows["swept"] * np.exp(values[0] + values[1] * rows["cover"])
    chance = -np.expm1(-groups)
    return chance, groups * np.exp(values[2] + values[3] * rows["t"]) / chance


@pytest.fixture(scope="module")
def fit():
    settings = {"family": GAMMA, "covariance": "independent", "positive": "~ t", **PLACE}
    return stb.SpaceTimeModel("catch ~ cover + offset(log(swept))", TABLE, **settings).fit()


def test_with_no_field_it_is_the_plain_regression(fit):
    seen, rest = TABLE.dropna(), TABLE[400:]

    def deviance(values):
        chance, mean = moments(seen, values)
        amounts = np.log(chance) + stats.gamma.logpdf(
            seen["catch"], values[4], scale=mean / values[4]
        )
        return -np.where(seen["catch"] > 0, amounts, np.log1p(-chance)).sum()

    best = optimize.minimize(deviance, [-1, 0.5, 1, 0.3, 3])
    assert fit.loglik == approx(-best.fun, abs=1e-4)
    table = stb.as_table(fit.coefficients)
    assert list(table["part"] + " " + table["term"]) == [
        *("presence Intercept", "presence cover", "positive Intercept", "positive t")
    ]
    assert_allclose(table["estimate"], best.x[:4], atol=1e-3)
    assert fit.params["dispersion"].sel(part="positive") == approx(best.x[4], rel=1e-3)
    assert fit.model.log_likelihood(dict(fit.params), "ml") == approx(fit.loglik)

    chance, mean = moments(rest, best.x)
    totals, expected = fit.total(by=[]), fit.total(by=[], frame=rest, target="expected")
    assert expected["estimate"] == approx((chance * mean).sum(), rel=0.01)
    assert totals["estimate"] - totals["observed"] == approx((chance * mean).sum(), rel=0.01)
    scatter = (chance * mean**2 * (1 + 1 / best.x[4] - chance)).sum()
    assert totals["se"] ** 2 == approx(scatter + expected["se"].item() ** 2, rel=0.1)


def test_it_is_checked_simulated_and_saved(fit, tmp_path):
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert 0.87 < fit.cross_validate("site")["coverage"] < 0.97
    chance_of, mean = moments(TABLE, stb.as_table(fit.coefficients)["estimate"])
    drawn = stb.simulate(fit, draws=200)
    for found, expected in ((drawn, chance_of * mean), (drawn > 0, chance_of)):
        sums = found.sum("row").values
        chance.assert_within(sums.mean(), expected.sum(), sums.std() / 200**0.5)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(stb.load(tmp_path / "fit.nc").total()["se"], fit.total()["se"], rtol=1e-5)


def test_a_rows_mixture_over_both_predictors(x64):
    family, rng, params = FAMILIES[GAMMA], np.random.default_rng(0), {"dispersion": 2.0}
    mean, covariance = np.array([-0.3, 1]), np.array([[0.5, -0.2], [-0.2, 0.4]])
    first, second = rng.multivariate_normal(mean, covariance, 400_000).T
    chance_of = -np.expm1(-2 * np.exp(first))
    amounts = 2 * np.exp(first + second) / chance_of
    densities = [1 - chance_of, chance_of * stats.gamma.pdf(5, 2, scale=amounts / 2)]
    both = np.repeat(mean, 2), np.repeat(covariance[..., None], 2, axis=2)
    found = family.log_mixed(np.array([[0, 0], [1, 5.0]]), *both, np.log(2), params)
    assert_allclose(np.exp(found), np.mean(densities, axis=1), rtol=0.01)
    whole, surface = family.at_rows(Surface(*both, np.full(2, 2.0)))
    summed, given = family.as_one(np.append(first, second), params)
    drawn = family.respond(rng, summed, 2.0, given)
    assert whole.predict(rng, surface, params, 0.9)[:2, 0] == approx(
        [drawn.mean(), drawn.std()], rel=0.03
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
def test_draws_from_weights_and_from_covariances_agree():
    """Random intercepts are the same model on the sparse solver and, beside no field, the dense."""
    table = TABLE[280:460].assign(crew=lambda rows: rows.index % 7)
    fixed = {"crew_var": {"presence": 0.5, "positive": 0.2}, "dispersion": 3.0}
    settings = {"family": GAMMA, "area": "swept", **PLACE}
    sparse = stb.SpaceTimeModel(
        "catch ~ cover + (1 | crew)", table, covariance="independent", fixed=fixed, **settings
    )
    absent = {"space_var": 0, "interaction_var": 0, "space_range": 1, "time_range": 1}
    fits = sparse.fit(), sparse.with_changes(covariance="two_field", fixed=fixed | absent).fit()
    assert [each.spec.strata[None].solver.name for each in fits] == ["mesh", "dense"]
    assert fits[0].loglik == approx(fits[1].loglik, abs=1e-5)
    ours, theirs = (each.total() for each in fits)
    chance.assert_within(ours["estimate"], theirs["estimate"], theirs["se"] / 2000**0.5)
    assert_allclose(ours["se"], theirs["se"], rtol=0.1)
    assert_allclose(ours["evidence"], theirs["evidence"], rtol=0.02)


@pytest.mark.long
def test_an_ordinary_delta_takes_a_second_formula():
    def fitted(formula, **more):
        settings = {"family": "delta_gamma", "covariance": "independent", **PLACE, **more}
        return stb.SpaceTimeModel(
            f"catch ~ {formula} + offset(log(swept))", TABLE, **settings
        ).fit()

    both = fitted("cover", positive="~ t")
    for part, formula in (("presence", "cover"), ("positive", "t")):
        found, alone = (
            f.coefficients.sel(part=part, term=formula) for f in (both, fitted(formula))
        )
        assert floats(found) == approx(floats(alone))
    assert both.coefficients["estimate"].sel(part="presence", term="t").isnull()
    with pytest.raises(stb.InputError, match="'t'"):
        both.total(frame=TABLE.rename(columns={"t": "u"}).assign(t=np.nan))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "tweedie", "positive": "~ 1"}, "which the tweedie family lacks"),
        ({"positive": "cover"}, "must read like"),
        ({"positive": "swept ~ cover"}, "must read like"),
        ({"positive": "~ offset(log(swept))"}, "every offset in the first formula"),
        ({"positive": "~ absent"}, "'absent'"),
        ({"variance": "~ cover"}, "takes no variance="),
        ({"anisotropy": True, "fixed": {"space_ratio": {"positive": 0.5}}}, "one anisotropy"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(stb.InputError, match=message):
        stb.SpaceTimeModel("catch ~ 1", TABLE[:60], **{"family": GAMMA, **PLACE, **settings})


@pytest.mark.slow
def test_the_pollock_against_sdmtmb(data_folder):
    """sdmTMB 0.7.4: AR(1) fields in both parts, which share one anisotropy."""
    tows, grid, *mesh = (
        pd.read_csv(data_folder / "pollock" / name)
        for name in ("tows.csv.gz", "grid.csv", "mesh_vertices.csv", "mesh_triangles.csv")
    )
    settings = {"covariance": "two_field", "time_corr": "ar1", "anisotropy": True}
    settings |= {"x": "X", "y": "Y", "time": "year", "family": GAMMA, "mesh": stb.Mesh(*mesh)}
    tows = tows.query("2015 <= year <= 2019")
    fit = stb.SpaceTimeModel("density ~ 0 + factor(year)", tows, **settings).fit()
    assert fit.loglik == approx(-12812.1629, abs=0.02)
    index = fit.total(frame=grid, weights="hectares", target="expected")
    assert_allclose(
        index["estimate"] / 1e9, [16.8114, 11.6773, 13.6798, 7.71508, 15.6744], rtol=0.04
    )
    assert_allclose(
        index["se"] / index["estimate"], [0.0766, 0.0692, 0.0606, 0.0943, 0.0562], rtol=0.15
    )


def test_repeated_columns_leave_the_bias_that_of_a_mean():
    years = np.eye(41)[np.arange(15_000) % 41]
    design = SimpleNamespace(matrix=np.hstack([years, years]), terms=range(82))
    family, observed = FAMILIES["delta_gamma_poisson_link"], np.ones(len(years))
    stratum = SimpleNamespace(family=family, design=design, matrix=design.matrix, observed=observed)
    optimum = SimpleNamespace(stratum=stratum, params={"dispersion": 2.0})
    rows = design.matrix[:41]
    expected = family.clumping(optimum.params) / years.sum(axis=0)
    assert np.diagonal(rows @ _bias(optimum) @ rows.T) == pytest.approx(expected)
