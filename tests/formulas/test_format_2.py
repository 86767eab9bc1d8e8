"""Formulas that format 2 saved keep their columns and names. That release wrote the records."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

import stbayes as stb
from stbayes.errors import unheard
from stbayes.formulas.format_2 import marked
from stbayes.formulas.formula import check_storable
from stbayes.survey.detection import detection_from
from tests.formats.make import HERE
from tests.formulas.test_against_r import SURVEYED, design_of

RECORDED = json.loads((HERE / "2-formulas.json").read_text("utf-8"))


@pytest.mark.parametrize("terms", RECORDED)
def test_a_spelling_that_has_gone_keeps_its_meaning(terms):
    with unheard():
        design = design_of(marked(f"count ~ {terms}", SURVEYED).removeprefix("count ~ "))
    assert design.terms == RECORDED[terms]["names"]
    sums = np.arange(1, len(SURVEYED) + 1) @ design.matrix
    assert sums == approx(RECORDED[terms]["sums"], rel=1e-8, abs=1e-8)


def test_an_ordinary_formula_gets_no_mark():
    text = "I(count + k) ~ as.factor(g) * I(a^2) + bs(elev.m, df = 4) + offset(log(a)) + (1 | h)"
    assert marked(text, SURVEYED) == text


@pytest.mark.parametrize("terms", ["I(len(a))", "{a.clip(0, 1)}"])
def test_the_mark_lets_no_more_into_a_file(terms):
    with pytest.raises(stb.InputError, match="cannot be saved or loaded"):
        check_storable({"formula": f"count ~ {terms} # as in format 2"})


def test_a_file_opens_whole():
    fit = stb.load(HERE / "2-formulaic.nc")
    names = ["C(stratum, Treatment('low'))[T.high]", "ns(x % 4, 2)[1]", "ns(x % 4, 2)[2]", "cover"]
    assert fit.coefficients["term"].values.tolist() == ["Intercept", *names]
    detection = fit.model.arguments["detection"]
    as_pickled = detection_from({**detection.arguments, "formula": "seen ~ standardize(cover)"})
    for each in (as_pickled, pickle.loads(pickle.dumps(detection))):
        assert each.coefficients["term"].values.tolist() == ["Intercept", "standardize(cover)"]


@pytest.mark.long
def test_a_file_of_today_loads_no_earlier_rules():
    code = f"import sys, stbayes; stbayes.load({str(HERE / '3-strata.nc')!r}); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "formulas.format_" not in run.stdout
