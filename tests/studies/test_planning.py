import itertools

import numpy as np
import pytest

import stbayes as stb
from tests import plain
from tests.surveys import (
    MOOSE_COLUMNS,
    MOOSE_FORMULA,
    PRODUCT_SUM,
    fixed_fit,
    floats,
    near,
    pools_strata,
    simulate,
)

TABLE = simulate().assign(count=lambda table: table["count"].where(table["t"] < 8))
LAST = np.flatnonzero(TABLE["t"] == 8)


def plain_se(added):
    table = TABLE.assign(count=TABLE["count"].mask(np.isin(TABLE.index, added), 0))
    return plain.totals(table, PRODUCT_SUM, plain.indicators(TABLE["t"]))[1][-1, -1] ** 0.5


def test_the_planned_se_is_that_of_a_fit_on_that_design():
    every_other = TABLE["t"].isin([0, 2, 5]) & (TABLE["site"] < 12)
    planned = stb.planned_se(fixed_fit(TABLE), every_other)
    real = TABLE.assign(count=TABLE["truth"].where(every_other))
    assert planned["se"].values == near(fixed_fit(real).total()["se"])
    assert planned["covariance"].values == near(
        plain.totals(real, PRODUCT_SUM, plain.indicators(TABLE["t"]))[1]
    )


def test_the_next_sites_are_the_best_of_all():
    chosen = stb.next_sites(fixed_fit(TABLE), 3)
    assert chosen["se_now"] == pytest.approx(plain_se([]))
    assert chosen["se"].values == near([plain_se(chosen["row"][:n]) for n in (1, 2, 3)])
    assert chosen["se"][-1] == pytest.approx(min(map(plain_se, itertools.combinations(LAST, 3))))
    eastern = stb.next_sites(fixed_fit(TABLE), 3, candidates=TABLE["zone"] == "east")
    assert (TABLE["zone"][eastern["row"]] == "east").all()


def test_the_sample_size_for_a_target():
    fit = fixed_fit(TABLE)
    found = stb.sample_size(fit, se=5)
    needed = found["needed"].item()
    assert found["se"][needed] <= 5 < found["se"][needed - 1] and found["se"][-1] < 1e-3
    pairs = [plain_se(pair) ** 2 for pair in itertools.combinations(LAST, 2)]
    assert found["se"][2] == pytest.approx(np.mean(pairs) ** 0.5, rel=0.03)
    lopsided = stb.sample_size(fit, se=5, strata="zone", allocation={"east": 1, "west": 1e-3})
    assert lopsided["se"][8] == pytest.approx(
        plain_se(TABLE.query("t == 8 and zone == 'east'").index)
    )
    with pytest.raises(stb.InputError, match="either se= or cv="):
        stb.sample_size(fit)


@pools_strata
def test_the_chosen_moose_sites_beat_100_random_designs(moose):
    fit = stb.SpaceTimeModel(MOOSE_FORMULA, moose, **MOOSE_COLUMNS, variance="~ 1").fit()
    latest = moose[moose["Surveyyear"] == 2020]
    future = latest.assign(Surveyyear=2021, totalmoosena=np.nan).set_axis(latest.index + 10_000)
    chosen, rng = stb.next_sites(fit, 40, future), np.random.default_rng(0)

    columns = {"xcoords": "x", "ycoords": "y", "Surveyyear": "t", "totalmoosena": "count"}
    table = moose.dropna(subset="totalmoosena").combine_first(future).rename(columns=columns)
    sigma, target = plain.covariance(table, floats(fit.params)), (table["t"] == 2021).to_numpy()
    x = np.column_stack([np.ones(len(table)), table["strat_origin"] == "LOW"])
    sigma += 1e6 * x @ x.T  # a flat prior on the coefficients

    def se(rows):
        seen = ~target | np.isin(table.index, rows)
        cross = sigma[seen] @ target
        return (
            target @ sigma @ target - cross @ np.linalg.solve(sigma[seen][:, seen], cross)
        ) ** 0.5

    assert chosen["se"][-1] == pytest.approx(se(chosen["row"]), rel=1e-4)
    assert chosen["se"][-1] < min(
        se(rng.choice(future.index, 40, replace=False)) for _ in range(100)
    )


def test_weights_reach_over_all_times():
    fit, change = fixed_fit(TABLE), (TABLE["t"] == 8) * 1.0 - (TABLE["t"] == 0)
    assert stb.next_sites(fit, 2, weights=change)["se_now"] == near(fit.total([], change)["se"])
