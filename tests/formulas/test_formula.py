import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stbayes.formulas.formula import Design, Formula

TABLE = pd.DataFrame(
    {
        "n": [1, 4, 2, 8, 5, 7],
        "k": [1, 2, 3, 4, 5, 7],
        "elev.m": [10.0, 30, 20, 50, 80, 40],
        "tree cover": pd.array([1, 0, 2, 5, 3, 3], dtype="Int64"),
        "zone": list("abbaab"),
        "scale": [2.0, 1, 4, 3, 6, 5],
    }
)
K, IS_B = TABLE["k"].to_numpy(), (TABLE["zone"] == "b").to_numpy()


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("1", []),
        ("zone * k", [IS_B, K, IS_B * K]),
        ("I(k^2)", [K**2]),
        ("log(elev.m) + sqrt(`tree cover`)", [np.log(TABLE["elev.m"]), TABLE["tree cover"] ** 0.5]),
        ("as.factor(k > 3)", [K > 3]),
        ("C(zone, contr.treatment('b'))", [~IS_B]),
        ("scale", [TABLE["scale"]]),
    ],
)
def test_formulas_read_as_in_r(terms, columns):
    design = Design(Formula(f"n ~ {terms}", TABLE), TABLE)
    expected = np.column_stack([np.ones(6), *columns]).astype(float)
    assert_allclose(design.matrix, expected)
    assert_allclose(design.extend(TABLE.iloc[[4]]), expected[[4]])


@pytest.mark.parametrize("terms", ["center(k)", "poly(k, 2)", "bs(k, df=4)", "0 + zone"])
def test_transforms_keep_what_they_learned(terms):
    design = Design(Formula(f"n ~ {terms}", TABLE), TABLE)
    assert_allclose(design.extend(TABLE.iloc[[3, 0]]), design.matrix[[3, 0]], atol=1e-12)


def test_the_order_of_categories_sets_the_baseline():
    table = TABLE.assign(zone=pd.Categorical(TABLE["zone"], ["b", "unused", "a"]))
    design = Design(Formula("n ~ zone", table), table)
    assert design.terms == ["Intercept", "zone[T.a]"]
    assert_allclose(design.extend(TABLE.astype({"zone": "category"})), design.matrix)


def test_a_factor_stays_one_when_new_rows_hold_it_as_numbers():
    table = TABLE.assign(k=[1, 2, 3, 1, 2, 3])
    design = Design(Formula("n ~ k", table), table.astype({"k": "category"}))
    assert_allclose(design.extend(table), design.matrix)


def test_powers_of_large_integers_do_not_overflow():
    table = TABLE.assign(k=K * 10**7)
    assert_allclose(Design(Formula("n ~ I(k^3)", table), table).matrix[:, 1], K**3 * 1e21)
