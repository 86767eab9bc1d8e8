"""Cross-validation, residuals, joint tests and the comparison of models."""

import numpy as np
import pytest
import scipy.linalg
from scipy.stats import chi2

import stbayes as stb
from stbayes.inference.newton import Search
from tests import plain
from tests.surveys import MOOSE_COLUMNS, MOOSE_FORMULA, PRODUCT_SUM, fixed_fit, model, pools_strata


@pytest.mark.parametrize(
    ("by", "solver"), [(None, "dense"), ("site", "grid"), ("time", "filter"), ("zone", "dense")]
)
def test_the_closed_form_equals_refitting_the_mean(table, by, solver):
    found = fixed_fit(table, solver=solver).cross_validate(by, folds=4 if by else 10)
    seen = table.dropna(subset="count")
    estimate, se = np.empty((2, len(seen)))
    for fold in np.unique(found["fold"]):
        held = found["fold"].values == fold
        rest = seen.assign(count=seen["count"].mask(held))
        estimate[held], spread = plain.totals(rest, PRODUCT_SUM, np.eye(len(seen))[:, held])
        se[held] = np.diagonal(spread) ** 0.5
    errors = estimate - seen["count"]
    assert found["estimate"].values == pytest.approx(estimate)
    assert found["se"].values == pytest.approx(se)
    assert found["bias"] == pytest.approx(errors.mean())
    assert found["rmspe"] == pytest.approx((errors**2).mean() ** 0.5)
    assert found["coverage"] == np.mean(abs(errors) < 1.644854 * se)
    if by:
        units = seen[{"time": "t"}.get(by, by)]
        assert found["fold"].to_series().groupby(units).nunique().max() == 1


def test_refitting(table):
    fit = fixed_fit(table, area="size")
    closed, refitted = (fit.cross_validate("site", 3, refit=refit) for refit in (False, True))
    assert refitted["upper"].values == pytest.approx(closed["upper"].values)


def test_rows_that_the_rest_cannot_predict(table):
    table["kind"] = np.where(table["site"] == 3, "rare", "common")
    with pytest.warns(stb.StbayesWarning, match="cannot predict"):
        found = fixed_fit(table, "count ~ kind").cross_validate("site", 4)
    assert (found["estimate"].isnull().values == (table["site"][found["row"]] == 3)).all()
    assert np.isfinite(found["rmspe"])


def test_normalised_residuals(table):
    fit, seen = fixed_fit(table), table.dropna(subset="count")
    root = scipy.linalg.sqrtm(plain.covariance(seen, PRODUCT_SUM))
    expected = np.linalg.solve(root, fit.residuals().values)
    assert fit.residuals("normalised").values == pytest.approx(expected, abs=1e-6)
    left_out = fit.cross_validate()
    scores = (left_out["observed"] - left_out["estimate"]) / left_out["se"]
    assert fit.residuals("quantile").values == pytest.approx(scores.values)


def test_the_joint_test_of_a_factor(table):
    table["kind"] = np.array(list("abc"))[table["site"] % 3]
    seen = table.dropna(subset="count")
    x = np.column_stack([np.ones(len(seen)), seen["kind"] == "b", seen["kind"] == "c"])
    beta, spread = plain.gls(plain.covariance(seen, PRODUCT_SUM), x, seen["count"])
    expected = beta[1:] @ np.linalg.solve(spread[1:, 1:], beta[1:])
    found = fixed_fit(table, "count ~ kind").anova().sel(term="kind")
    assert [each.item() for each in found.values()] == pytest.approx(
        [expected, 2, chi2.sf(expected, 2)]
    )


def test_a_grid_of_models(table):
    ranked = model(table).compare(
        covariance=["independent", "product_sum"], time_corr="exponential"
    )
    best = model(table).fit()
    assert ranked["model"].values.tolist() == ["product_sum, exponential", "independent"]
    assert ranked["bic"][0] == pytest.approx(8 * np.log(74) - 2 * best.loglik)
    assert ranked["estimate"][0].values == pytest.approx(best.total()["estimate"].values)
    assert {"model", "t", "aic", "estimate"} <= {*stb.as_table(ranked)}


def test_what_cannot_be_ranked(table):
    fit = fixed_fit(table)
    same = {"a": fit, "b": fixed_fit(table[::-1], "count ~ I(cover + 3)")}
    assert stb.compare_models(same)["delta_aic"].max() < 1e-8
    for other, message in (
        (fixed_fit(table, "count ~ size"), "different fixed effects"),
        (fixed_fit(table, "count ~ I(2 * cover)"), "different fixed effects"),
        (fixed_fit(table.assign(count=table["count"] + 1)), "different data"),
        (fit.model.fit("ml"), "all by ML"),
    ):
        with pytest.raises(stb.InputError, match=message):
            stb.compare_models({"a": fit, "b": other})


NAMES = ["exponential", "spherical", "gaussian"]


@pytest.mark.slow
@pytest.mark.parametrize("space_corr", NAMES)
@pools_strata
def test_the_nine_moose_pairs_against_random_starts(x64, moose, space_corr):
    rng, deviances = np.random.default_rng(0), []
    for time_corr in NAMES:
        correlations = {"space_corr": space_corr, "time_corr": time_corr, "variance": "~ 1"}
        fit = stb.SpaceTimeModel(MOOSE_FORMULA, moose, **MOOSE_COLUMNS, **correlations).fit()
        objective, best = fit.optima[None].objective, np.inf
        variances = [name for name in fit.params if "range" not in name]
        for _ in range(30):
            start = dict(zip(variances, 90 * rng.dirichlet(np.ones(6)), strict=True))
            start["space_range"], start["time_range"] = np.exp(rng.uniform([1.4, 0.1], [4.6, 2.3]))
            search = Search(
                objective, objective(objective.coordinates.position(start)), objective.box
            )
            while not search.finished and search.promise > 1e-3:
                search.step()
            best = min(best, 2 * search.point.value)
        deviances.append(-2 * fit.loglik)
        assert deviances[-1] < best + 0.3
    is_first = [space_corr == "gaussian" and time_corr == "exponential" for time_corr in NAMES]
    assert [deviance <= 3473.97 for deviance in deviances] == is_first


@pytest.mark.long
def test_the_oregon_least_squares_fit(oregon):
    train, test = (oregon[oregon["TYPE"] == part] for part in ("TRAIN", "TEST"))
    columns = {"x": "LONGITUDE", "y": "LATITUDE", "time": "TIMES"}
    fit = stb.SpaceTimeModel("TMAX ~ ELEVATION + TIMES + PRCP", train, **columns).fit("wls")
    assert np.mean((fit.predict(test)["estimate"].values - test["TMAX"]) ** 2) < 7**2
