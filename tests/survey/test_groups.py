"""The size of groups, from the scatter of counts."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

import stbayes as stb

SEEN = stb.Detection(0.6, se=0)


def survey(mean_size, habitat=lambda table: 1):
    """Geometric groups of mean m put the average animal in one of 2m − 1."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.mgrid[:50, :50].reshape(2, -1).T + 0.5, columns=["x", "y"])
    table["zone"] = rng.choice(["a", "b"], len(table))
    groups = rng.poisson(1.2 * habitat(table) * np.ones(len(table)))
    site = np.repeat(table.index, groups)
    counts = np.bincount(site, rng.geometric(1 / mean_size, len(site)), len(table))
    return table.assign(count=np.where(rng.random(len(table)) < 0.8, counts, np.nan))


def model(table, formula="count ~ 1", detection=SEEN, **settings):
    settings |= {"covariance": "independent", "detection": detection}
    return stb.SpaceTimeModel(formula, table, x="x", y="y", **settings)


@pytest.mark.parametrize("mean_size", [1, 4])
def test_every_route_finds_the_size(mean_size):
    table, expected = survey(mean_size), approx(2 * mean_size - 1, rel=0.12)
    assert model(table).spec.sightings.group_size == expected
    assert stb.design_total(table, "count", detection=SEEN).attrs["group_size"] == expected
    region = shapely.box(0, 0, 50, 50)
    plots = stb.IntensityModel("count ~ 1", table.dropna(), region, width=1, detection=SEEN)
    assert plots.spec.sightings.group_size == expected


def test_habitat_is_not_taken_for_groups():
    table = survey(1, lambda t: np.exp(2 * np.sin(t["x"] / 8)) * np.where(t["zone"] == "a", 5, 1))
    assert table["count"].var() > 10 * table["count"].mean()
    assert model(table, "count ~ zone").spec.sightings.group_size < 1.3


def test_the_size_follows_the_unit_and_not_the_order():
    table = survey(4)
    size = model(table).spec.sightings.group_size
    weighed = table.assign(count=table["count"] / 7).sample(frac=1, random_state=0)
    assert model(weighed).spec.sightings.group_size == approx(size / 7)


def test_a_given_size_is_used_and_a_found_one_is_told():
    table = survey(4).head(200)
    assert (
        model(table, detection=stb.Detection(0.6, 0, group_size=1)).spec.sightings.group_size == 1
    )
    fit = model(table).fit()
    assert f"groups of {fit.spec.sightings.group_size:.3g}," in " ".join(fit.summary().split())
    assert SEEN.group_size is None


def test_lone_successes_of_trials():
    table = survey(1)
    table["count"] = 0 * table["count"] + np.random.default_rng(1).binomial(20, 0.5, len(table))
    assert model(table, family="binomial", trials=20).spec.sightings.group_size < 1.12
