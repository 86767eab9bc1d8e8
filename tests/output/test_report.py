import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import stbayes as stb
from tests import photos
from tests.surveys import fixed_fit, near, simulate

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def filed(tmp_path_factory):
    table = simulate().assign(zone=lambda t: t["zone"].map({"east": MARKUP, "west": "+1+1"}))
    table.loc[table["count"].first_valid_index(), "count"] = -99
    with pytest.warns(stb.StbayesWarning):
        fit = fixed_fit(table.rename(columns={"site": "@site"}), "count ~ zone", accept="codes")
    return fit, fit.report(tmp_path_factory.mktemp("report") / "new")


def test_the_folder(filed):
    fit, page = filed
    assert pd.read_csv(page.parent / "totals.csv")["se"].values == near(fit.total()["se"])
    assert stb.load(page.parent / "result.nc").loglik == fit.loglik
    sites = pd.read_csv(page.parent / "predictions.csv")
    assert sites["estimate"].values == near(fit.predict()["estimate"])
    assert (
        "'@site" in sites and {*sites["zone"]} == {MARKUP, "'+1+1"} and sites["count"].min() == -99
    )
    text = page.read_text("utf-8")
    assert MARKUP not in text and "is -99 on row" in text and "Higham et al." in text
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', text))


def test_the_page_in_a_browser(filed, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("install Chromium to test the report's page")
    fit, page = filed
    # The report allows no script, so a page around it looks at what the browser made of it.
    (tmp_path / "around.html").write_text(
        f"""<iframe src="{page.as_uri()}" width="400" onload="
        const d = this.contentDocument;
        document.title = [[...d.images].map(image => image.naturalWidth > 300),
          d.querySelector('.headline strong').innerText, d.body.innerText.includes('onerror'),
          d.documentElement.scrollWidth <= 400].join(' ')"></iframe>"""
    )
    options = ["--headless", "--no-sandbox", "--allow-file-access-from-files", "--dump-dom"]
    options += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [
        browser,
        *options,
        f"--user-data-dir={tmp_path}",
        (tmp_path / "around.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    images, headline, *rest = re.search("<title>(.*)</title>", dom)[1].split()
    assert images == ",".join(["true"] * 5) and rest == ["true", "true"]
    assert float(headline) == pytest.approx(fit.total()["estimate"][-1].item(), abs=0.05)


def test_the_report_of_plots(tmp_path):
    fit = photos.model(photos.simulate()).fit()
    text = fit.report(tmp_path, fit.total(overdispersion="classic")).read_text("utf-8")
    assert "the classic overdispersion estimate" in text and text.count("<img") == 3
    assert len(pd.read_csv(tmp_path / "predictions.csv")) == 200**2


def test_results_show_as_tables(filed):
    fit, _ = filed
    assert str(fit) == fit.summary() and fit._repr_html_().count("<table>") == 2
    assert MARKUP not in fit._repr_html_()


@pytest.mark.long
def test_the_host_programs_settings_are_left_alone(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    code = """
import logging, os, sys, jax, matplotlib, numpy
import stbayes as stb
def settings():
    # Any other way of reading rcParams picks a backend, and imports pyplot for that.
    root, style = logging.getLogger(), dict(dict.items(matplotlib.rcParams))
    return dict(jax.config.values), root.level, root.handlers[:], style, numpy.geterr()
before = settings()
survey = stb.datasets.simulated_survey().query("year == 2025")
stb.SpaceTimeModel("count ~ 1", survey, x="x", y="y").fit().report(sys.argv[1])
stb.load(sys.argv[1] + "/result.nc")
after = settings()
assert before[0].items() <= after[0].items() and before[1:] == after[1:]
assert "matplotlib.pyplot" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == 0
