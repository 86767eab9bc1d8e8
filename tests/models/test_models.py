"""Each program in models/ recovers the truth behind its own simulated data."""

import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from models import (
    cod_population,
    imperfect_detection,
    pooled_regions,
    population,
    shared_surface,
    two_species,
    zero_inflated,
)
from tests import points


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "by"),
    [
        (pooled_regions, ["region", "year"]),
        (imperfect_detection, "year"),
        (zero_inflated, "year"),
        (shared_surface, "survey"),
        (two_species, "species"),
    ],
)
def test_recovery(x64, program, by):
    data = program.simulate()
    data = data if isinstance(data, tuple) else (data,)
    samples, totals = program.analyse(*data, draws=200)
    for name, truth in program.TRUTH.items():
        # A short run cannot place a far quantile, but it can a mean and a standard deviation.
        draws = np.asarray(samples[name])
        assert np.all(abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0)), name
    truth = data[0].groupby(by)["truth"].sum().to_xarray()
    assert (abs(totals["estimate"] - truth) < 3.3 * totals["se"]).all()
    assert (totals["se"] < 0.2 * truth).all()


@pytest.mark.slow
def test_a_harvested_herd(x64):
    rng, years = np.random.default_rng(0), np.arange(2011, 2023)
    harvest = pd.Series(200.0, years)
    herd = np.append(4000, population.project(4000.0, rng.normal(0.1, 0.03, 11), harvest[1:]))
    table = pd.MultiIndex.from_product([years, range(100)]).to_frame(name=["year", "site"])
    counts = np.concatenate([rng.multinomial(round(n), np.full(100, 0.01)) for n in herd])
    table = table.assign(count=np.where(rng.random(1200) < 0.2, counts, np.nan))
    totals = stb.design_total(table.reset_index(drop=True), "count", time="year").drop_sel(
        year=2015
    )
    mcmc = population.fit(totals, harvest, draws=300)
    samples = mcmc.get_samples()
    assert samples["growth"].mean() == pytest.approx(0.1, abs=0.04)
    assert (abs(samples["herd"].mean(axis=0) - herd) < 4 * samples["herd"].std(axis=0)).all()
    herds = population.forecast(mcmc, totals, harvest, [0, 1500])
    low, high = population.risks(herds, herd[-1], 2023)["below at the end"]
    assert low < 0.05 and high > 0.9
    assert len(population.plot(herds, totals, herd[-1]).axes) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
def test_a_stock_that_its_field_drives(x64):
    """The stock's dynamics are loose, so its biomass must be near the survey's own index."""
    tows = points.tows(240)[["x", "y", "year", "catch"]].rename(columns={"catch": "density"})
    grid = points.cells([2001])[["x", "y"]].assign(area=6.25)
    biomass = cod_population.analyse(tows, grid, points.MESH, draws=200).get_samples()["biomass"]
    settings = {"covariance": "two_field", "time_corr": "independent", "mesh": points.MESH}
    fit = stb.SpaceTimeModel(
        "density ~ 0 + factor(year)", tows, family="tweedie", **settings, **points.PLACE
    ).fit()
    index = fit.total(frame=grid, weights="area", target="expected")
    assert (abs(np.median(biomass, axis=0) - index["estimate"]) < index["se"]).all()
    assert np.std(biomass, axis=0) == pytest.approx(index["se"].values, rel=0.4)
