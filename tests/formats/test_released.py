"""Every file that a release saved gives the answers that it gave then. make.py records them."""

import json
import pickle

import numpy as np
import pytest

import stbayes as stb
from stbayes.errors import unheard
from tests.formats.make import HERE, answers, opened, record_of

QUICK = ("1-markup.nc", "2-spreads.pickle")
MARKS = dict.fromkeys(QUICK, ())
FILES = [
    pytest.param(path, id=path.name, marks=MARKS.get(path.name, pytest.mark.long))
    for path in sorted([*HERE.glob("*.nc"), *HERE.glob("*.pickle")])
]


def assert_as_recorded(result, path):
    recorded = json.loads(record_of(path).read_text("utf-8"))
    is_drawn, options, changes = recorded.pop("drawn"), {}, {}
    is_timed = np.size(recorded["total"]["estimate"]) > 1
    if path.name[0] in "12" and recorded["class"].startswith("SpaceTime"):
        changes["own_level"] = False
        if is_drawn and (is_timed or "Posterior" in recorded["class"]):
            options["interval"] = "draws"
        elif path.name[0] == "1" and not is_drawn:
            options["interval"] = "normal"  # Format 1 had no other.
        if path.name[0] == "2" and is_timed:
            # These limits allowed for a linear trend between the years, which own levels replace.
            for name in recorded.keys() - ({"class", "total"} if is_drawn else {"class"}):
                del recorded[name]["lower"], recorded[name]["upper"]
    with unheard():
        found = answers(result, changes, **options)
    assert (found["class"], found["drawn"]) == (recorded.pop("class"), is_drawn)
    for question, numbers in recorded.items():
        for name, values in numbers.items():
            # Draws may change with the random number generators of later libraries.
            share = (0.5 if name in ("lower", "upper") else 0.25) if is_drawn else 1e-4
            gaps = abs(np.subtract(found[question][name], values))
            allowed = share * np.array(numbers["se"]) + 1e-9 * np.abs(values)
            assert (gaps <= allowed).all(), (question, name, found[question][name], values)


@pytest.mark.parametrize("path", FILES)
def test_a_released_result_answers_as_it_did(path, tmp_path):
    result = opened(path)
    assert_as_recorded(result, path)
    result.save(tmp_path / "again.nc")
    assert_as_recorded(pickle.loads(pickle.dumps(stb.load(tmp_path / "again.nc"))), path)


@pytest.mark.long
@pytest.mark.parametrize("name", ["columns.nc", "polygons.pickle", "plots.nc", "centres.nc"])
def test_a_plane_that_distorts_areas_is_named(name):
    assert any("distorts areas" in note for note in opened(HERE / f"1-mercator-{name}").notes)
