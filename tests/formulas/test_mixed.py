import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stbayes.errors import InputError
from stbayes.formulas.formula import Design, Formula, check_storable

TABLE = pd.DataFrame(
    {
        "n": [1, 4, 2, 8],
        "k": [1, 2, 3, 5],
        "hooks": [100, 200, 50, 400],
        "tow.km": [1.0, 2, 3, 4],
        "g": list("abba"),
        "boat.id": list("xxyy"),
        "a+b|c": list("pqpq"),
        "offset": [0.5, 0, 1, 2],
    },
    index=[10, 11, 12, 13],
)
K, HOOKS, TOW = (TABLE[name].to_numpy() for name in ("k", "hooks", "tow.km"))


def mixed(terms):
    return Formula(f"n ~ {terms}", TABLE, mixed=True)


@pytest.mark.parametrize(
    ("terms", "fixed", "groupings", "offset"),
    [
        ("k", ["Intercept", "k"], [], 0),
        ("(1|g)", ["Intercept"], ["g"], 0),
        (
            "( 1 | boat.id )+k+(1|`a+b|c`) + (1|boat.id)",
            ["Intercept", "k"],
            ["boat.id", "a+b|c"],
            0,
        ),
        ("0 + (1|g) + k", ["k"], ["g"], 0),
        ("(1|g) - 1 + k", ["k"], ["g"], 0),
        ("-1 + k + offset(k)", ["k"], [], K),
        ("offset(log(hooks / 100))", ["Intercept"], [], np.log(HOOKS / 100)),
        (
            "offset(log(tow.km)) + k + offset (k^2 - 1)",
            ["Intercept", "k"],
            [],
            np.log(TOW) + K**2 - 1,
        ),
        ("offset + offset(offset)", ["Intercept", "offset"], [], TABLE["offset"]),
        ("I((k > 3) | (k < 2)) + (1|g)", ["Intercept", "I((k > 3) | (k < 2))"], ["g"], 0),
    ],
)
def test_terms_are_sorted_by_kind(terms, fixed, groupings, offset):
    formula = mixed(terms)
    assert formula.text == f"n ~ {terms}" and formula.groupings == groupings
    assert Design(formula, TABLE).terms == fixed and formula.has_offset == np.any(offset)
    assert_allclose(formula.offset_values(TABLE), offset + np.zeros(4), strict=True)
    check_storable({"formula": formula.text})


@pytest.mark.parametrize(
    ("terms", "intercepts", "slopes"),
    [
        ("(k | g)", [], ["(1 + k | g)"]),
        ("(k - 1 | g) + (1 | g)", ["g"], ["(0 + k | g)"]),
        ("(log(k) + tow.km || g)", ["g"], ["(0 + log(k) | g)", "(0 + `tow.km` | g)"]),
        ("(0 + k*(hooks > 60) | g)", [], ["(0 + k + (hooks > 60) + k:(hooks > 60) | g)"]),
        ("time_varying(k) + spatial_varying(k)", [], ["time_varying(k)", "spatial_varying(k)"]),
        ("time_varying(k + 1, corr = 'ar1')", [], ["time_varying(1 + k)"]),
    ],
)
def test_slopes_that_vary(terms, intercepts, slopes):
    formula = mixed(terms)
    assert formula.intercepts == intercepts and [each.label for each in formula.slopes] == slopes
    assert Design(formula, TABLE).terms == ["Intercept"] and "k" in formula.covariates


def test_the_columns_of_each_kind():
    formula = mixed("k + offset(log(hooks * k)) + (1 | g)")
    assert formula.covariates == ["k"] and formula.offset_columns == ["hooks", "k"]
    assert formula.columns == ["n", "k", "hooks", "g"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(0 | g)", r"Write \(1 \| g\)"),
        ("(1 | g) + (k | g)", r"both let the intercept vary.*\(0 \+ x \| g\)"),
        ("(k | g/n)", r"write \(k \| g\) \+ \(k \| g_n\)"),
        ("(s(k) | g)", "cannot hold an offset, a smooth"),
        ("(offset(k) | g)", "cannot hold an offset, a smooth"),
        ("spatial_varying(1)", "the lasting field"),
        ("spatial_varying(k, hooks)", r"spatial_varying\(depth \+ heat\)"),
        ("spatial_varying(k, corr = 'ar1')", "no argument by name"),
        ("time_varying(k, type = 'ar1')", "only corr="),
        ("time_varying(k, corr = 'rw')", "corr = 'ar1' or"),
        ("time_varying(k) + time_varying(k, corr = 'ar1')", "both let the slope on k vary"),
        ("g:time_varying(k)", "term of its own"),
        ("(1 | factor(k))", r"Write \(1 \| k\)"),
        ("(1 | g/k)", r"write \(1 \| g\) \+ \(1 \| g_k\)"),
        ("(1 | g:k)", r"write \(1 \| g_k\)"),
        ("k + 1 | g", r"term of its own, as in '\+ \(1 \| group\)'"),
        ("k:(1 | g)", "term of its own"),
        ("k - (1 | g)", "term of its own"),
        ("(1 | boat.ib)", "Did you mean 'boat.id'"),
        ("k * offset(hooks)", "term of its own"),
        ("offset(hooks):k", "term of its own"),
        ("log(offset(hooks))", "term of its own"),
        ("k - offset(log(hooks))", r"\+ offset\(-\(log\(hooks\)\)\)"),
        ("offset(log(2))", "uses no column"),
        ("offset()", "one expression"),
        ("offset(k, hooks)", "one expression"),
        ("offset(k) + offset( k )", "twice"),
        ("offset(hoks)", "Did you mean 'hooks'"),
        ("offset(k) +", "cannot be read"),
        ("offset(k +)", "cannot be read"),
    ],
)
def test_what_is_not_supported_gets_the_spelling_that_is(terms, message):
    with pytest.raises(InputError, match=message):
        mixed(terms)


@pytest.mark.parametrize(
    "terms", ["k + offset(hooks)", "k + (1 | g)", "(k | g)", "time_varying(k)"]
)
def test_other_models_refuse_them(terms):
    with pytest.raises(InputError):
        Formula(f"n ~ {terms}", TABLE)


@pytest.mark.parametrize(
    ("terms", "table", "message"),
    [
        ("offset(log(k - 1))", TABLE, r"'offset\(log\(k - 1\)\)' is infinite .* on row 10"),
        ("offset(k)", TABLE.assign(k=[1, None, 2, 3]), "'k' .* missing on row 11"),
        ("offset(k)", TABLE.drop(columns="k"), "frame needs a column 'k'.*1 for a density"),
        ("offset(g)", TABLE, "must hold numbers"),
        ("offset(center(k))", TABLE, "depends on the other rows"),
        ("offset(poly(k, 2))", TABLE, "one number for each row"),
    ],
)
def test_offsets_that_have_no_value(terms, table, message):
    with pytest.raises(InputError, match=message):
        mixed(terms).offset_values(table)


def test_a_saved_offset_keeps_to_the_list_of_transforms():
    with pytest.raises(InputError, match="cannot be saved or loaded"):
        check_storable({"formula": "n ~ (1 | g) + offset(np.cumsum(k))"})
    with pytest.raises(InputError, match="cannot be saved or loaded"):
        check_storable({"formula": "n ~ (np.cumsum(k) | g)"})
    with pytest.raises(InputError, match="cannot be saved or loaded"):
        check_storable({"formula": "n ~ 1", "positive": "n ~ np.cumsum(k)"})
