"""A report's folder is checked early, and written whole or not at all."""

import errno
import os
import shutil
import time
from pathlib import Path

import pandas as pd
import pytest

import stbayes as stb
from stbayes.output import files
from stbayes.output.ownership import ALWAYS
from tests.surveys import fixed_fit, near, simulate

RELEASED = Path(__file__).parents[1] / "formats" / "2-report"
posix = pytest.mark.skipif(os.name != "posix", reason="it needs modes and links")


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
def test_a_failure_while_the_files_change_places(fit, tmp_path, monkeypatch, step, error):
    with files.whole_folder(tmp_path) as stage:
        for name in ALWAYS[:-1]:
            (stage / name).write_text("old")
        fit.save(stage / "result.nc")
    (tmp_path / "notes.txt").write_text("old")
    before, replace, steps = held(tmp_path), os.replace, iter(range(99))

    def failing(*paths):
        if next(steps) == step:
            raise error
        replace(*paths)

    monkeypatch.setattr(os, "replace", failing)
    failure = pytest.raises((stb.InputError, KeyboardInterrupt), match=r"denied|^$")
    with failure, files.whole_folder(tmp_path) as stage:
        for name in ALWAYS:
            (stage / name).write_text("new")
    assert held(tmp_path) == before


def test_only_a_reports_own_composition_is_removed(fit, written):
    ratios = fit.mean().assign_attrs(quantity="ratio", response="bulls to cows")
    page = written(fit, composition=ratios)
    assert "The ratio of bulls to cows" in page.text and len(page.table("Composition")) == 7
    path = page.folder / "composition.csv"
    assert pd.read_csv(path)["estimate"].values == near(ratios["estimate"])
    assert {each.name for each in written(fit).folder.iterdir()} == {*ALWAYS}

    path.write_text("mine")
    written(fit)
    with pytest.raises(stb.InputError, match="that no report wrote"):
        written(fit, composition=ratios)
    assert path.read_text() == "mine"


@pytest.fixture(scope="module")
def earlier(fit, tmp_path_factory):
    """A report with every file, and no figures."""
    ratios = fit.mean().assign_attrs(quantity="ratio")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stbayes.output.report.page._pictures", lambda charts: [])
        return fit.report(tmp_path_factory.mktemp("earlier"), composition=ratios).parent


@pytest.fixture(params=["today's", "released"])
def folder(request, earlier, tmp_path):
    source = earlier if request.param == "today's" else RELEASED
    return shutil.copytree(source, tmp_path / "out", copy_function=shutil.copyfile)


def test_an_earlier_report_is_replaced(fit, written, folder):
    assert "Again" in written(fit, title="Again").text
    assert {each.name for each in folder.iterdir()} == {*ALWAYS}


@pytest.mark.parametrize("name", [*ALWAYS, "composition.csv"])
def test_a_users_file_is_never_replaced(fit, folder, tmp_path, monkeypatch, name):
    ratios = fit.mean().assign_attrs(quantity="ratio")
    monkeypatch.setattr(type(fit), "total", None)  # The refusal comes before any work.
    for place in (folder, tmp_path):
        simulate().to_csv(place / name, encoding="utf-8-sig", lineterminator="\r\n")
        before = held(place)
        with pytest.raises(stb.InputError, match=f"'{name}' that no report wrote"):
            fit.report(place, composition=ratios)
        assert held(place) == before


def test_a_table_that_was_edited_is_the_users(folder):
    with (path := folder / "totals.csv").open("ab") as file:
        file.write(b"my own line\r\n")
    os.utime(path, (later := time.time() + 600, later))
    with pytest.raises(stb.InputError, match="changed since"):
        files.check_folder(folder)
    path.rename(folder / "mine.csv")
    files.check_folder(folder)


def test_a_page_that_was_edited_is_the_users(earlier, tmp_path):
    page = shutil.copytree(earlier, tmp_path / "out") / "report.html"
    page.write_bytes(page.read_bytes().replace(b"</h1>", b"</h1><p>My remarks</p>"))
    with pytest.raises(stb.InputError, match=r"'report\.html'"):
        files.check_folder(page.parent)


def test_save_replaces_only_a_result(fit, tmp_path):
    simulate().to_csv(tmp_path / "survey.csv")
    fit.total().to_netcdf(tmp_path / "totals.nc", engine="h5netcdf")
    (tmp_path / "folder").mkdir()
    before = held(tmp_path)
    for path in before:
        with pytest.raises(stb.InputError, match="is not a saved stbayes result"):
            fit.save(path)
    assert held(tmp_path) == before
    (reserved := tmp_path / "empty").touch()
    for path in (reserved, shutil.copyfile(RELEASED / "result.nc", tmp_path / "old.nc")):
        fit.save(path)
        assert stb.load(path).loglik == fit.loglik


@posix
@pytest.mark.parametrize("mode", [0o600, 0o400, 0o664])
def test_permissions_outlive_saving_again(fit, tmp_path, mode):
    path, link = tmp_path / "result.nc", tmp_path / "latest.nc"
    fit.save(path)
    (plain := tmp_path / "plain").touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    link.symlink_to(path)
    for each in (path, link):
        fit.save(each)
        assert path.stat().st_mode & 0o777 == mode and link.is_symlink()


@posix
def test_a_private_report_stays_private(fit, written):
    folder = written(fit).folder
    for path in folder.iterdir():
        path.chmod(0o640 if path.suffix == ".html" else 0o600)
    written(fit, composition=fit.mean().assign_attrs(quantity="ratio"))
    modes = [(folder / name).stat().st_mode & 0o777 for name in (*ALWAYS, "composition.csv")]
    assert modes == [0o640, 0o600, 0o600, 0o600, 0o640]


@posix
def test_a_link_leads_to_no_loss(fit, folder, tmp_path):
    (survey := tmp_path / "survey.csv").write_text("mine")
    (link := folder / "result.nc").unlink()
    link.symlink_to(survey)
    for write in (lambda: fit.save(link), lambda: fit.report(folder)):
        with pytest.raises(stb.InputError, match="Move it"):
            write()
    assert link.is_symlink() and survey.read_text() == "mine"


@pytest.mark.parametrize("label", ["a;=4+4", "a\t=4+4"])
def test_text_with_another_locales_delimiter_is_quoted(tmp_path, label):
    table = pd.DataFrame({"zone": pd.Categorical([label, "b"]), "n": [1.5, None]})
    files.write_csv(table, path := tmp_path / "a.csv")
    assert f'"{label}",1.5' in path.read_text("utf-8-sig")
    pd.testing.assert_frame_equal(pd.read_csv(path).astype({"zone": "category"}), table)
