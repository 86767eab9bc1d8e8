"""Calibrated intervals: their parts against whole matrices, and their coverage."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.spatial.distance import cdist

import stbayes as stb
from stbayes.spacetime.estimation.plausible import cubature
from stbayes.spacetime.prediction import calibration
from tests import plain
from tests.surveys import PRODUCT_SUM, fixed_fit, model, near, simulate


@pytest.fixture(scope="module")
def fit():
    return model(simulate()).fit()


def test_only_the_limits_differ_from_the_papers(fit):
    ours, papers = fit.total(), fit.total(interval="normal")
    assert ours[["estimate", "se", "covariance"]].equals(papers[["estimate", "se", "covariance"]])
    assert papers["upper"].values == near(papers["estimate"] + 1.6448536 * papers["se"])
    assert (ours["upper"] > papers["upper"]).drop_sel(t=4).all()  # That time is a census.
    assert ours.attrs["interval"] == "calibrated"
    assert fit.mean()["upper"].values == near(ours["upper"] / 16)
    with pytest.raises(stb.InputError, match="Did you mean 'calibrated'"):
        fit.total(interval="calibrate")


def test_the_error_is_averaged_over_plausible_parameters(x64, fit):
    table, totals = simulate(), fit.total()
    sets = [given.params for given in cubature(fit.optima[None])]
    found = [plain.totals(table, params, plain.indicators(table["t"])) for params in sets]
    shifts = np.array([mean for mean, _ in found]) - totals["estimate"].values
    expected = np.mean([spread for _, spread in found], axis=0) + shifts.T @ shifts / len(sets)
    assert len(sets) > 4 and totals["calibrated_covariance"].values == approx(expected)


def test_a_sample_of_a_large_frame_gives_about_the_same_error(fit, monkeypatch):
    rows = np.random.default_rng(0).uniform(0, 10, (400, 2))
    frame = pd.DataFrame(rows, columns=["x", "y"]).merge(pd.DataFrame({"t": [5, 9]}), how="cross")
    whole = fit.total(frame=frame.assign(cover=0.0))
    monkeypatch.setattr(calibration, "_MOST_SITES", 100)
    sampled = fit.total(frame=frame.assign(cover=0.0))
    excess = [each["calibrated_covariance"] - each["covariance"] for each in (sampled, whole)]
    assert excess[0].values == near(excess[1], abs=0.15 * float(excess[1].max()))
    changes = [stb.difference(each, 9, 5) for each in (sampled, whole)]
    widths = [float(change["upper"] - change["lower"]) for change in changes]
    assert widths[0] == approx(widths[1], rel=0.02)


def test_the_limits_follow_the_stated_formula(fit):
    totals, checked = fit.total().drop_sel(t=4, t_other=4), fit.cross_validate()
    residuals = ((checked["observed"] - checked["estimate"]) / checked["se"]).values
    freedom = min(
        2 * len(residuals) / (np.mean(residuals**4) / np.mean(residuals**2) ** 2 - 1),
        len(residuals) - 1,
    )
    assert totals["degrees_of_freedom"].sel(t=0) == near(freedom)
    rest = totals["estimate"] - totals["observed"]
    scatter = pd.Series(residuals**2).groupby(simulate().dropna()["t"].to_numpy()).mean()
    widened = (
        np.diagonal(totals["calibrated_covariance"])
        * np.maximum(scatter.drop(4).to_numpy() / np.mean(residuals**2), 1)
        * (stats.t.ppf(0.95, freedom) / stats.norm.ppf(0.95)) ** 2
    )
    factor = np.exp(stats.norm.ppf(0.95) * np.log1p(widened / rest**2) ** 0.5)
    gap = stats.norm.ppf(0.95) * (totals["estimate"] - totals["own_level"]).clip(0)
    assert gap.any() and not gap.all()
    assert totals["lower"].values == near(totals["estimate"] - np.hypot(rest - rest / factor, gap))


def test_a_time_whose_residuals_are_large_has_wider_limits():
    table = simulate()
    # Negative values give symmetric limits, and factor(t) leaves no own level to reach for.
    table["count"] = (table["count"] - 10) * table["t"].map({0: 2, 8: 4}).fillna(1)
    table.loc[table.dropna().query("t == 8").index[4:], "count"] = np.nan
    fit = model(table, "count ~ factor(t)", variance="~ 1").fit()
    flown = table.dropna()
    inverse = np.linalg.inv(plain.covariance(flown, fit.optima[None].conditional.params))
    x = pd.get_dummies(flown["t"]).to_numpy(float)
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    squares = pd.Series((p @ flown["count"].to_numpy()) ** 2 / np.diagonal(p), flown.index)
    scatter = squares.groupby(flown["t"]).mean() / squares.mean()
    assert scatter[0] > 1.2 and scatter[8] > 1.2 and scatter.min() < 0.8
    scatter[8] = 1  # Four counts are too few to tell.

    def factors(totals):
        margin = (totals["estimate"] - totals["lower"]) / stats.t.ppf(
            0.95, totals["degrees_of_freedom"]
        )
        error = np.diagonal(np.atleast_2d(totals["calibrated_covariance"]))
        return (margin.values**2 / error.clip(1e-300)).squeeze()

    yearly = fit.total().drop_sel(t=4, t_other=4)  # That time is a census.
    assert factors(yearly) == near(scatter.drop(4).clip(lower=1))
    weights = np.where(table["t"] == 0, 3, 1)
    unflown = table.assign(share=weights**2)[table["count"].isna()]
    mixed = np.average(scatter[unflown["t"]], weights=unflown["share"])
    assert mixed > 1 and factors(fit.total(by=[], weights=weights)) == near(mixed)


def test_negative_values_or_weights_give_a_symmetric_interval(table):
    cold = fixed_fit(table.assign(count=table["count"] - 10)).total()
    contrast = fixed_fit(table).total(weights=np.where(table["zone"] == "east", 1, -1))
    for totals in (cold, contrast):
        assert (totals["upper"] - totals["estimate"]).values == near(1.6448536 * totals["se"])
        assert (totals["estimate"] - totals["lower"]).values == near(1.6448536 * totals["se"])


@pytest.mark.long
def test_the_lower_limit_is_never_below_the_count(table):
    sparse = table.assign(count=(table["count"] - 13).clip(0))
    fit, posterior = (
        fixed_fit(sparse, "count ~ 1"),
        model(sparse, "count ~ 1", fixed=PRODUCT_SUM).sample(),
    )
    papers = fit.total(interval="normal")
    assert (papers["lower"] < papers["observed"]).any()
    for totals in (fit.total(), posterior.total(), posterior.total(interval="calibrated")):
        assert (totals["lower"] >= totals["observed"]).all()
        assert (totals["upper"] >= 0.9 * papers["upper"]).all()


def test_changes_allow_for_the_parameters_too(fit):
    ours, papers = fit.total(), fit.total(interval="normal")
    both = stb.compare_totals(ours=ours, papers=papers)
    for change in (stb.difference, stb.ratio):
        wide, narrow = change(ours, 8, 0), change(papers, 8, 0)
        assert wide["se"] == narrow["se"] and wide["estimate"] == narrow["estimate"]
        assert wide["lower"] < narrow["lower"] and wide["upper"] > narrow["upper"]
        assert change(both, 8, 0)["upper"].values == near([wide["upper"], narrow["upper"]])


@pytest.mark.slow
def test_coverage_where_the_model_is_true():
    grid = pd.DataFrame(np.mgrid[:14, :14].reshape(2, -1).T, columns=["x", "y"])
    params = {"space_var": 4, "space_range": 3, "nugget": 3}

    sigma, rng = 4 * np.exp(-cdist(grid, grid) / 3) + 3 * np.eye(196), np.random.default_rng(0)
    found = []
    for truth in stb.simulate_field(grid, params, mean=15, x="x", y="y", draws=120).values:
        seen = rng.permutation(196) < 50
        total = model(grid.assign(count=np.where(seen, truth, np.nan)), "count ~ 1", time=None)
        total, across = total.fit().total(), sigma[seen].sum(axis=1)
        # The chance that it covers, given the counts, has far less noise than whether it did.
        weights = np.linalg.solve(sigma[seen][:, seen], across)
        mean, variance = 15 * 196 + weights @ (truth[seen] - 15), sigma.sum() - weights @ across
        law = stats.norm(mean, variance**0.5)
        found.append(law.cdf(total["upper"]) - law.cdf(total["lower"]))
    # The Monte Carlo error is 0.005.
    assert 0.87 <= np.mean(found) <= 0.93


@pytest.mark.slow
def test_a_steady_fall_is_covered():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(2.0 * np.mgrid[:12, :12].reshape(2, -1).T, columns=["x", "y"])
    habitat = rng.gamma(6, 1 / 6, 144) * np.exp(
        1.4 + 0.6 * np.sin(sites.x / 4) * np.cos(sites.y / 5)
    )
    herd = pd.concat([sites.assign(t=t, truth=rng.poisson(habitat * 0.92**t)) for t in range(6)])
    totals, herd = herd.groupby("t")["truth"].sum(), herd.reset_index(drop=True)

    def scenario(rng):
        return herd.assign(count=herd["truth"].where(rng.random(864) < 0.2)), totals[5] / totals[0]

    def change(data):
        return stb.ratio(model(data, "count ~ 1").fit().total(), 5, 0)

    study = stb.run_study(scenario, {"default": change}, 100, workers=1)
    # Each is five Monte Carlo errors off. A fall that was smoothed away would show in the bias.
    assert study["coverage"] >= 0.8 and abs(study["bias"]) < 0.065
