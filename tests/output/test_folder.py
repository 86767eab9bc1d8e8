"""A report's folder is checked early, and written whole or not at all."""

import errno
import os
import shutil

import pandas as pd
import pytest

import stbayes as stb
from stbayes.output import files
from tests.surveys import fixed_fit, near, simulate


@pytest.fixture(scope="module")
def fit():
    return fixed_fit(simulate())


def held(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_checking_leaves_nothing(tmp_path):
    files.check_folder(tmp_path / "a" / "b")
    assert not held(tmp_path)
    (tmp_path / "file").touch()
    (tmp_path / "taken" / "totals.csv").mkdir(parents=True)
    (tmp_path / "predictions.csv").touch()
    before = held(tmp_path)
    for path, words in [
        ("file", "is not a folder"),
        ("file/below", "is not a folder"),
        ("taken", "'totals.csv' is a folder"),
        ("new/" + "x" * 300, "too long"),
        (".", "would replace the input file"),
    ]:
        with pytest.raises(stb.InputError, match=words):
            files.check_folder(tmp_path / path, inputs=[tmp_path / "predictions.csv"])
    assert held(tmp_path) == before


def test_a_disk_that_fills(fit, written, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The whole report comes first, so that nothing is left to compile and cache under the limit.
    for prepare in (lambda: written(fit), lambda: shutil.rmtree(tmp_path / "out")):
        prepare()
        earlier = held(tmp_path)
        with pytest.raises(stb.InputError, match="out': File too large"):
            try:
                resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
                written(fit, title="New")
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert held(tmp_path) == earlier


@pytest.mark.parametrize("step", range(8))
@pytest.mark.parametrize(
    "error", [OSError(errno.EACCES, ""), KeyboardInterrupt()], ids=["refused", "interrupted"]
)
def test_a_failure_while_the_files_change_places(tmp_path, monkeypatch, step, error):
    for name in (*files.ALWAYS, "notes.txt"):
        (tmp_path / name).write_text("old")
    before, replace, steps = held(tmp_path), os.replace, iter(range(99))

    def failing(*paths):
        if next(steps) == step:
            raise error
        replace(*paths)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises((stb.InputError, KeyboardInterrupt)), files.whole_folder(tmp_path) as stage:
        for name in files.ALWAYS:
            (stage / name).write_text("new")
    assert held(tmp_path) == before


def test_only_a_reports_own_composition_is_removed(fit, written):
    ratios = fit.mean().assign_attrs(quantity="ratio", response="bulls to cows")
    page = written(fit, composition=ratios)
    assert "The ratio of bulls to cows" in page.text and len(page.table("Composition")) == 7
    path = page.folder / "composition.csv"
    assert pd.read_csv(path)["estimate"].values == near(ratios["estimate"])
    assert {each.name for each in written(fit).folder.iterdir()} == {*files.ALWAYS}

    path.write_text("mine")
    written(fit)
    with pytest.raises(stb.InputError, match="that no report wrote"):
        written(fit, composition=ratios)
    assert path.read_text() == "mine"
