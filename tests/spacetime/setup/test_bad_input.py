"""Each mistake gets an InputError that names its cause and its rows."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import stbayes as stb
from tests.surveys import PRODUCT_SUM, fixed_fit, model


def spoil(table, column, value, rows):
    table = table.astype({column: object if isinstance(value, str) else float})
    table.loc[rows, column] = value
    return table


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formula": "cuont ~ cover"}, "no column 'cuont'.*Did you mean 'count'"),
        ({"formula": "count ~ log(covre)"}, "Did you mean 'cover'"),
        ({"formula": "count"}, "must read like"),
        ({"formula": "count ~ cover +* ("}, "cannot be read"),
        ({"formula": "count ~ cover | zone"}, "Random effects"),
        ({"formula": "count ~ nonsense(cover)"}, "cannot be evaluated"),
        ({"formula": "count ~ log(cover)"}, r"'log\(cover\)' is infinite or undefined on rows"),
        ({"formula": "count ~ cover + I(2 * cover)"}, "collinear.*is a combination of 'cover'"),
        ({"formula": "count ~ truth"}, "fitted exactly"),
        ({"formula": "zone ~ cover"}, "'zone'.*must hold numbers"),
        ({"formula": "count ~ zone", "strata": "zone"}, "both strata= and in the formula"),
        ({"x": "xx"}, "Did you mean 'x'"),
        ({"x": "y"}, "x and y are both"),
        ({"time": None}, "repeated on rows.*name the time column"),
        ({"area": "sise"}, "Did you mean 'size'"),
        ({"strata": "zones"}, "Did you mean 'zone'"),
        ({"strata": "site"}, "In stratum '0' of 'site'.*too few observations"),
        ({"covariance": "productsum"}, "Did you mean 'product_sum'"),
        ({"space_corr": "ar1"}, "space_corr='ar1' is not valid"),
        ({"fixed": {"nuget": 1}}, "Did you mean 'nugget'"),
        ({"fixed": {"nugget": -1}}, "'nugget' = -1.*zero or more"),
        ({"fixed": {"nugget": np.nan}}, "finite number"),
        ({"fixed": {"nugget": "1"}}, "finite number"),
        ({"fixed": {"space_range": 0}}, "above zero"),
        ({"fixed": {"time_nugget_share": 1.1}, "covariance": "separable"}, "from 0 to 1"),
        ({"fixed": {"nugget": 0}, "covariance": "independent"}, "every variance to zero"),
        ({"fixed": {"nugget": 0}, "covariance": "sum"}, "singular"),
        ({"fixed": {**PRODUCT_SUM, "nugget": 0, "interaction_var": 0}}, "singular"),
        ({"fixed": {"nugget": {"north": 1}}, "strata": "zone"}, "stratum 'north'"),
        ({"priors": {"nuget": dist.HalfNormal()}}, "Did you mean 'nugget'"),
        ({"priors": {"nugget": dist.Normal()}}, "wrong support"),
        ({"priors": {"nugget": dist.Poisson(1)}}, "discrete"),
        ({"priors": {"nugget": 1.0}}, "must be a NumPyro distribution"),
        ({"priors": {"shares": dist.Dirichlet(np.ones(3))}}, "over 6 shares"),
        ({"priors": {"nugget": dist.HalfNormal()}, "fixed": {"nugget": 1}}, "fixed and also"),
    ],
)
def test_settings(table, settings, message):
    with pytest.raises(stb.InputError, match=message):
        model(table, **settings).fit()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("x", np.nan, "'x'.*missing"),
        ("y", np.inf, "'y'.*infinite"),
        ("t", np.nan, "'t'.*missing"),
        ("t", -np.inf, "'t'.*infinite"),
        ("count", np.inf, "'count'.*infinite"),
        ("count", "12?", r"'count'.*'12\?'"),
        ("cover", np.nan, "'cover' is missing"),
        ("cover", "1.2.3", "'cover'.*'1.2.3'"),
        ("size", 0, "'size'.*zero or negative"),
        ("size", -1, "'size'.*zero or negative"),
        ("size", np.nan, "'size'.*missing"),
    ],
)
def test_values(table, column, value, message):
    first, second = table.dropna().index[[3, 8]]
    with pytest.raises(stb.InputError, match=f"{message} on rows {first} and {second}"):
        model(spoil(table, column, value, [first, second]), area="size")


def test_a_repeated_site_and_time(table):
    with pytest.raises(stb.InputError, match="repeated on rows 4 and 96"):
        model(pd.concat([table, table.loc[[4]]], ignore_index=True))
    with pytest.raises(stb.InputError, match="repeated on row positions 4 and 96"):
        fixed_fit(table).total(frame=pd.concat([table, table.loc[[4]]]))


def test_responses_that_cannot_be_fitted(table):
    for count, message in [
        (np.nan, "missing on every row"),
        (None, "missing on every row"),
        (3, "constant"),
    ]:
        with pytest.raises(stb.InputError, match=message):
            model(table.assign(count=count))
    with pytest.raises(stb.InputError, match="too few observations: 9 surveyed rows"):
        model(table.dropna().head(9))
    with pytest.raises(stb.InputError, match="too few sites"):
        model(table.assign(x=0, y=0, t=table.index))


def test_a_missing_covariate_matters_only_where_a_total_needs_it(table):
    row = table.index[table["count"].isna()][0]
    fit = fixed_fit(spoil(table, "cover", np.nan, [row]))
    with pytest.raises(stb.InputError, match=f"'cover' is missing on row {row},"):
        fit.total()
    elsewhere = table.index != row
    assert fit.total(weights=elsewhere).equals(fixed_fit(table).total(weights=elsewhere))


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize(
    "settings",
    [{"formula": f"count ~ {terms}"} for terms in ("zone", "C(zone, contr.sum)", "cover:zone")]
    + [{"strata": "zone"}],
)
def test_a_level_that_was_never_surveyed(table, settings, categorical):
    row = table.index[table["count"].isna()][0]
    table = spoil(table, "zone", "north", [row])
    fit = fixed_fit(table.astype({"zone": "category"}) if categorical else table, **settings)
    with pytest.raises(stb.InputError, match=f"'north'.*row {row}.*never surveyed"):
        fit.total()


def test_an_unsurveyed_year_as_a_factor(table):
    fit = fixed_fit(table.assign(count=table["count"].where(table["t"] != 4)), "count ~ factor(t)")
    with pytest.raises(stb.InputError, match=r"level '4'.*never surveyed"):
        fit.total()


def test_a_transformed_response_has_predictions_but_no_total(table):
    fit = fixed_fit(table, "log(count) ~ cover")
    assert fit.predict().equals(fixed_fit(table.assign(count=np.log(table["count"]))).predict())
    for question in (fit.total, fit.mean):
        with pytest.raises(stb.InputError, match=r"'log\(count\)' is transformed"):
            question()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "zoen"}, "Did you mean 'zone'"),
        ({"by": "count"}, "'count'.*missing on rows"),
        ({"by": ["t", "t"]}, "listed twice"),
        ({"weights": [1, 2]}, "each of the 96 rows"),
        ({"weights": "count"}, "missing on rows"),
        ({"weights": pd.Series(1.0, np.random.default_rng(0).permutation(96))}, "another order"),
        ({"level": 90}, "between 0 and 1"),
        ({"frame": "sites.csv"}, "must be a pandas DataFrame"),
    ],
)
def test_questions(table, arguments, message):
    with pytest.raises(stb.InputError, match=message):
        fixed_fit(table).total(**arguments)


def test_other_calls(table):
    with pytest.raises(stb.InputError, match="add up to zero"):
        fixed_fit(table).mean(weights=np.where(table["zone"] == "east", 1, -1))
    with pytest.raises(stb.InputError, match="Did you mean 'reml'"):
        model(table).fit("REML")
    with pytest.raises(stb.InputError, match="starts must be"):
        model(table).fit(starts=0)
    with pytest.raises(stb.InputError, match="params lacks 'space_var'"):
        model(table).log_likelihood({"nugget": 1})
    with pytest.raises(stb.InputError, match="whole steps apart"):
        model(table.assign(t=table["t"] / 2), time_corr="ar1")
    with pytest.raises(stb.InputError, match="dates like 2020-11-30"):
        model(table.assign(t=[f"0{t + 1}/02/2020" for t in table["t"]]))


def test_one_level_spelt_two_ways(table):
    row = table.dropna().index[0]
    spoilt = spoil(table, "zone", "EAST ", [row])
    with pytest.warns(stb.StbayesWarning, match="one level: in column 'zone', 'EAST ' as 'east'"):
        merged, apart = fixed_fit(spoilt, "count ~ zone"), model(spoilt, "count ~ 1", strata="zone")
    clean = fixed_fit(spoil(table, "zone", "east", [row]), "count ~ zone")
    assert merged.loglik == clean.loglik and list(apart.spec.strata) == ["east", "west"]
    with pytest.warns(stb.StbayesWarning, match="one level"):
        by_zone = merged.total(by="zone", frame=spoilt)
    assert (by_zone["estimate"] == clean.total(by="zone")["estimate"]).all()
    codes = table.assign(zone=table["zone"].str[0].where(table.index != row, "E"))
    with pytest.raises(stb.InputError, match=f"'E'; see row {row}"):
        model(codes, "count ~ zone")
    with pytest.warns(stb.StbayesWarning, match="different levels"):
        model(spoilt.astype({"zone": "category"}), "count ~ zone")


def test_a_term_that_depends_on_the_other_rows(table):
    for term in ("I(cover / max(cover))", "I(cover > cover.mean())"):
        with pytest.raises(stb.InputError, match="depends on the other rows"):
            fixed_fit(table, f"count ~ {term}").total()


def test_numbers_held_as_text_do_not_become_a_factor(table):
    with pytest.raises(stb.InputError, match=r"write factor\(cover\)"):
        model(table.astype({"cover": str}))


def test_weights_from_before_the_table_was_sorted(table):
    with pytest.raises(stb.InputError, match="another order"):
        fixed_fit(table.sort_values("cover")).total(weights=table["cover"] > 0)


def test_likely_slips_draw_a_warning(table):
    with pytest.warns(stb.StbayesWarning, match="taken as a census"):
        fixed_fit(table.dropna()).total()
    with pytest.warns(stb.StbayesWarning, match="-9999 on row 3"):
        model(spoil(table, "count", -9999, [3]), accept="codes")
