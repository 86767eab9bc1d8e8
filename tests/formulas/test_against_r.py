"""Designs against R's model.matrix, whose answers r/model_matrix.R wrote."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stbayes.errors import unheard
from stbayes.formulas.formula import Design, Formula, check_storable

FOLDER = Path(__file__).parent / "r"
ANSWERS = json.loads((FOLDER / "answers.json").read_text("utf-8"))
SITES = pd.read_csv(FOLDER / "sites.csv")
SITES["f"] = pd.Categorical(SITES["f"], ["low", "mid", "high"])
SURVEYED, NEW = SITES[~SITES["new"]], SITES[SITES["new"]]


def design_of(terms, table=SURVEYED):
    return Design(Formula(f"count ~ {terms}", table), table)


def test_every_formula_has_an_answer():
    lines = (FOLDER / "formulas.txt").read_text("utf-8").splitlines()
    assert [re.sub(" *#.*", "", line) for line in lines] == list(ANSWERS)


@pytest.mark.parametrize("terms", ANSWERS)
def test_the_design_is_that_of_r(terms):
    expected = np.array(ANSWERS[terms]["columns"], dtype=float).T
    with unheard() as heard:
        design = design_of(terms)
        found = design.matrix
        if len(expected) == len(SITES):
            found = np.vstack([found, design.extend(NEW)])
            assert_allclose(design.extend(NEW.iloc[[2]]), found[[32]], atol=1e-12)
    assert bool(heard) == (bool(re.search(r"\bbs\(", terms)) and "c(0, 11)" not in terms)
    check_storable({"formula": f"count ~ {terms}"})
    rank = np.linalg.matrix_rank(expected, tol=1e-6)
    if rank < expected.shape[1]:
        # lm() drops the columns that are too many, and fits what the rest span.
        both = np.hstack([found, expected])
        assert found.shape[1] == np.linalg.matrix_rank(both, tol=1e-6) == rank
        return
    if ":" in "".join(design.terms):
        # R may cross two factors in the other order.
        found = found[:, [abs(found.T - column).sum(axis=1).argmin() for column in expected.T]]
    assert len(design.terms) == rank
    assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    "terms", [t for t in ANSWERS if re.match(r"(cut|interaction|relevel)\(", t) and ":" not in t]
)
def test_levels_are_named_as_in_r(terms):
    for ours, theirs in zip(design_of(terms).terms, ANSWERS[terms]["names"], strict=True):
        if level := re.fullmatch(r"[^:]*?\[T\.([^:]*)\]", ours):
            assert theirs.endswith(f"){level[1]}")


@pytest.mark.parametrize(
    "terms",
    ["cut(elev.m, 3)", "I(scale(a)^2)", "as.numeric(factor(year))", "factor(g, labels = 1:3)"],
)
def test_what_r_would_make_afresh_keeps_what_it_learned(terms):
    design = design_of(terms)
    assert_allclose(design.extend(SURVEYED.iloc[[5, 2]]), design.matrix[[5, 2]])
