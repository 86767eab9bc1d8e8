"""Strata that were flown at different rates, and that the call leaves out."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stbayes as stb
from stbayes.cli import main
from stbayes.survey.slips.effort import Effort
from tests.survey.slips.cases import heard, model, refusal, says, total

PLAIN = {"x": "x", "y": "y", "covariance": "independent"}


def stratified(seed=0, high=0.6, low=0.13, cows=(12, 1.5), bulls=(2.4, 0.9)):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(np.mgrid[:20, :10].reshape(2, -1).T, columns=["x", "y"])
    is_high, patch = rng.permutation(200) < 50, rng.gamma(2, 0.5, 200)
    flown = rng.random(200) < np.where(is_high, high, low)
    for name, means in (("count", cows), ("bulls", bulls)):
        table[name] = np.where(flown, rng.poisson(np.where(is_high, *means) * patch), np.nan)
    return table.assign(stratum=np.where(is_high, "high", "low"))


def with_unused_columns(table, rng):
    flown, size = table["count"].notna(), len(table)
    return table.assign(
        zone=pd.cut(table.x, 4, labels=list("abcd")),
        north=table.y > table.y.median(),
        observer=pd.Series(rng.choice(list("ABC"), size)).where(flown),
        pilot=np.where(flown, rng.choice(list("AB"), size), "none"),
        id=range(size),
        flown=flown,
        any_seen=table["count"] > 0,
        calves=rng.binomial(table["count"].fillna(0).astype(int), 0.2),
    )


TABLE = stratified()


@pytest.mark.parametrize("high", [0.6, 1])
@pytest.mark.parametrize(
    ("name", "codes"), [("kind", ["H", "L"]), ("my code", [1, 2]), ("is_high", [True, False])]
)
def test_they_are_refused_and_the_cure_works(name, codes, high):
    table = with_unused_columns(stratified(high=high), np.random.default_rng(0))
    table[name] = np.where(table.pop("stratum") == "high", *codes)
    by_hand = table.groupby(name)["count"].transform("mean").sum()
    text = refusal("strata", model, table)
    assert f"The column '{name}' marks strata" in text
    term = text.partition("Add ")[2].partition(" to the formula")[0]
    assert total(table, f"count ~ {term}")["estimate"] == pytest.approx(by_hand)
    assert f'Give strata="{name}"' in refusal("strata", stb.design_total, table, "count")
    assert stb.design_total(table, "count", strata=name)["estimate"] == pytest.approx(by_hand)


def test_only_what_sets_the_mean_allows_for_them():
    table = TABLE.assign(noise=np.random.default_rng(0).normal(size=200), west=TABLE.x < 10)
    refusal("strata", model, table, "count ~ noise + west + x")
    refusal("strata", model, table, variance="~ stratum")
    assert "joins 'west' and" in refusal("strata", stb.design_total, table, "count", strata="west")
    copied = table.assign(
        code=table.stratum == "high", moss=table.noise + 30 * (table.stratum == "low")
    )
    for formula in ("count ~ stratum", "count ~ code", "count ~ moss"):
        assert not model(copied, formula).notes
    assert not model(copied, strata="stratum").notes
    assert not says(stb.design_total, table, "count", by="stratum")
    assert not says(stb.design_total, table, "count", weights=table.stratum == "low")


def test_even_rates_or_like_counts_do_no_harm():
    for table in (stratified(high=0.25, low=0.25), stratified(cows=(5, 5))):
        assert not model(table).notes


def test_a_composition():
    # In the second, the strata hold as many animals.
    for table in (TABLE, stratified(cows=(8, 2), bulls=(2, 8))):
        classes = (stb.composition, table, "bulls", "count")
        assert "Add factor(stratum)" in refusal("strata", *classes, **PLAIN)
    for cure in ({"formula": "~ factor(stratum)"}, {"by": "stratum"}):
        assert not says(*classes, **PLAIN, **cure)


def test_a_frame_shows_the_rates_of_a_table_of_flown_sites():
    frame = TABLE[["x", "y", "stratum"]]
    assert "'stratum' marks strata" in refusal("strata", total, TABLE.dropna(), frame=frame)


def test_visits_count_once():
    once = stratified(high=0.3, low=0.25)
    again = once.dropna().query("stratum == 'high'")
    assert not model(pd.concat([once, *[again] * 5]), repeats="visits", fixed=None).notes


def test_a_comparison_of_formulas_may_leave_them_out():
    built = model(TABLE, "count ~ stratum")
    with pytest.warns(stb.StbayesWarning, match="'stratum' marks strata"):
        ranking = built.compare(formula=["count ~ 1", "count ~ stratum"])
    assert ranking["model"].values.tolist() == ["count ~ stratum", "count ~ 1"]


def test_our_own_refits_are_not_refused():
    fit = model(stratified(high=0.25, low=0.25).assign(flown=lambda t: t["count"].notna())).fit()
    assert stb.planned_se(fit, (TABLE.stratum == "high") | (TABLE.x < 2))["se"] > 0
    accepted, _ = heard(lambda: model(TABLE, accept="strata").fit())
    assert heard(accepted.cross_validate, "site", folds=2, refit=True)[0]["rmspe"] > 0


def test_on_the_command_line(tmp_path, capsys):
    table = TABLE.assign(stratum=(TABLE.stratum == "high") + 1, west=TABLE.x < 10)
    table.to_csv(path := tmp_path / "survey.csv", index=False)

    def run(formula, options):
        with pytest.raises(SystemExit) as ending:
            plain = f"--x x --y y --covariance independent --json {options}"
            main(["total", str(path), "--formula", formula, *plain.split()])
        return ending.value.code, *capsys.readouterr()

    code, _, errors = run("count ~ 1", "--compare")
    assert code == 2 and "(--accept strata)" in errors
    code, _, errors = run("count ~ stratum", "--compare-strata west")
    assert code == 2 and "Give --compare-strata stratum" in errors
    (row,) = json.loads(run("count ~ 1", "--compare --accept strata")[1])
    by_hand = table.groupby("stratum")["count"].transform("mean").sum()
    assert row["design"]["estimate"] == pytest.approx(by_hand) and "marks strata" in row["warning"]


def test_the_chance_of_uneven_rates():
    flown, levels = TABLE["count"].notna().to_numpy(), (TABLE.x // 7).to_numpy()
    crossed, zeros = pd.crosstab(flown, levels), np.zeros(200, int)
    chance = max(stats.chi2_contingency(crossed, lambda_=power).pvalue for power in (0, 1))
    assert Effort(flown, zeros).chance(levels, zeros) == pytest.approx(chance)


def test_the_same_sites_in_every_year_are_no_more_evidence():
    table = stratified(high=0.4, low=0.2)
    flown, levels = table["count"].notna().to_numpy(), pd.factorize(table.stratum)[0]
    once = Effort(flown, 0 * levels).chance(levels, 0 * levels)
    flown, levels, sites = (np.tile(each, 8) for each in (flown, levels, np.arange(200)))
    panel = Effort(flown, np.repeat(range(8), 200), sites)
    assert panel.chance(levels, 0 * levels) == pytest.approx(2 * once)


@pytest.mark.long
def test_nearly_all_are_caught_and_clean_surveys_pass():
    def is_refused(table, **options):
        try:
            says(stb.design_total, table, "count", interval="normal", **options)
        except stb.InputError:
            return True
        return False

    for seed in range(30):
        rng = np.random.default_rng(seed)
        uneven = with_unused_columns(stratified(seed), rng)
        assert is_refused(uneven) and not is_refused(uneven, strata="stratum")
        assert not is_refused(with_unused_columns(stratified(seed, 0.22, 0.22), rng))


def test_the_moose(data_folder):
    moose, place = pd.read_csv(data_folder / "moose.csv"), {"x": "xcoords", "y": "ycoords"}
    for name in ("strat_origin", "newstrat"):
        built = stb.SpaceTimeModel(f"totalmoosena ~ {name}", moose, time="Surveyyear", **place)
        assert not built.notes
    with pytest.raises(stb.InputError, match="'strat_origin' marks strata"):
        stb.SpaceTimeModel("totalmoosena ~ 1", moose, time="Surveyyear", **place)
