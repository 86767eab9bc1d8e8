"""Draws from the prior, and totals that lean on it."""

import numpy as np
import numpyro.distributions as dist
import pytest
from pytest import approx
from scipy import stats

import stbayes as stb
from stbayes.inference import prior
from stbayes.inference.sampling import Draws, until_mixed
from tests import chance, photos, plain
from tests.surveys import PRODUCT_SUM, model


def test_the_priors_totals_ignore_the_counts(table, tmp_path):
    priors = {"Intercept": dist.Normal(50.0, 1.0), "cover": dist.Normal(0.0, 2.0)}
    drawn = model(table, fixed=PRODUCT_SUM, priors=priors).sample("prior", draws=300)
    totals, weights, x = drawn.total(), plain.indicators(table["t"]), plain.design(table)
    sigma = plain.covariance(table, PRODUCT_SUM) + x @ np.diag([1, 4]) @ x.T
    chance.assert_totals(totals, 50 * weights.sum(axis=0), weights.T @ sigma @ weights)
    assert not totals["observed"].any() and not drawn.notes
    drawn.save(tmp_path / "prior.nc")
    assert stb.load(tmp_path / "prior.nc").total(by=[])["estimate"] == approx(
        totals["estimate"].sum()
    )
    with pytest.raises(stb.InputError, match="these draws ignore it"):
        drawn.report(tmp_path / "report")


def test_a_flat_coefficient_is_held_and_named(table):
    drawn = model(table, priors={"nugget": dist.Gamma(3.0, 1.0)}).sample("prior", draws=100)
    seen = table.dropna()
    plainly = np.linalg.lstsq(plain.design(seen), seen["count"])[0]
    assert drawn.draws["coefficients"].values[1, 7] == approx(plainly)
    assert stats.kstest(drawn.draws["nugget"].values.ravel(), stats.gamma(3).cdf).pvalue > 1e-5
    assert "hold 'Intercept' and 'cover'" in drawn.total().attrs["warning"]
    assert set(drawn.to_arviz()["prior"].data_vars) == {*PRODUCT_SUM, "total"}


@pytest.mark.long
def test_the_prior_of_photographs():
    plots = photos.simulate()
    priors = {"Intercept": dist.Normal(1.0, 0.2)}
    flat = photos.model(
        plots, knots=(0, 0), fixed={"overdispersion": 1}, priors=priors, resolution=0.25
    )
    drawn, area = flat.sample("prior", draws=500), float(flat.geometry["region_area"])
    totals = drawn.total()
    chance.assert_within(totals["estimate"], area * np.exp(1.02), totals["se"] / 1000**0.5)
    assert totals["se"] / totals["estimate"] == approx(0.2, rel=0.2)


def test_sensitivity_is_the_move_under_a_shifted_prior():
    """With a prior N(0, 2²) and a likelihood of equal width, the shift moves the mean by 1."""
    rng = np.random.default_rng(0)
    after, before = rng.normal(3, 2**0.5, (40_000, 2)), rng.normal(0, 2, (40_000, 2))
    found = prior.sensitivity(after[:, :1], after, before)
    assert found[0] == approx([1 / 2**0.5, 0], abs=0.04)


@pytest.mark.long
def test_a_year_with_no_survey_is_named_as_sensitive(table):
    table["count"] = table["count"].mask(table["t"] == 8)
    fixed = {**PRODUCT_SUM, "time_var": 0.0}
    del fixed["time_nugget"]
    priors = {"time_nugget": dist.LogNormal(1.0, 1.0)}
    notes = model(table, fixed=fixed, priors=priors).sample("laplace").notes
    assert any("Sensitive to the prior: t 8. Shifting the prior on time_nugget" in n for n in notes)


@pytest.mark.parametrize(("carried", "runs"), [(0.0, [1]), (0.75, [2, 3, 4]), (0.995, [1])])
def test_chains_that_fall_a_little_short_run_longer(carried, runs):
    rng, made = np.random.default_rng(0), []

    def run(advance):
        values = rng.normal(size=(2, 1000))
        for step in range(1, 1000):
            values[:, step] = (
                carried * values[:, step - 1] + (1 - carried**2) ** 0.5 * values[:, step]
            )
        made.append(Draws({"a": values.ravel()}, 2000, {"diverging": np.zeros((2, 1000), bool)}))
        return made[-1]

    found = until_mixed(run, (2, 1000), lambda _: None)
    assert len(made) in runs and found.nodes["a"].shape == (2000,)
    assert found.nodes["a"][1001] == made[0].nodes["a"][1000 + len(made)]
