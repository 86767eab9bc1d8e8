"""Results that release 1 wrote keep the meaning that their formulas had then."""

import json
import pickle
from pathlib import Path

import pytest
from pytest import approx

import stbayes as stb
from stbayes.errors import unheard

FORMATS = Path(__file__).parents[1] / "formats"
RECORDED = json.loads((FORMATS / "1-formulas.json").read_text("utf-8"))


def opened(file):
    path = FORMATS / file
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else stb.load(path)


@pytest.mark.long
@pytest.mark.parametrize("file", RECORDED)
def test_the_meaning_survives_being_saved_again(file, tmp_path):
    expected, first = RECORDED[file], opened(file)
    first.save(tmp_path / "again.nc")
    is_changed = "same" not in file
    for result in (first, pickle.loads(pickle.dumps(stb.load(tmp_path / "again.nc")))):
        with unheard():
            totals = result.total()
        estimates = result.coefficients["estimate"].to_series().to_dict()
        assert estimates == approx(expected["coefficients"], rel=1e-6)
        assert float(totals["estimate"]) == approx(expected["estimate"], rel=1e-6)
        assert float(totals["se"]) == approx(expected["se"], rel=1e-5)
        mark = " # as in format 1" * is_changed
        assert result.model.arguments["formula"] == expected["formula"] + mark
        assert any("For R's meaning" in note for note in result.notes) == is_changed


def test_the_same_text_has_the_meaning_of_r_in_a_new_model():
    model = opened("1-formula-logical.nc").model
    with pytest.warns(stb.StbayesWarning, match="keeps the meaning"):
        assert model.with_changes().spec.designs[0].terms == ["burnt", "wet:a"]
    anew = model.with_changes(formula="count ~ 0 + burnt + wet:a").spec.designs[0]
    assert anew.terms == ["burnt[False]", "burnt[True]", "wet[False]:a", "wet[True]:a"]
