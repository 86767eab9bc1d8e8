"""The code in the README and the manual runs as written."""

import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import stbayes as stb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FIRST = ROOT / "docs" / "index.md"
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Pages write files and draw figures."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield tmp_path
    plt.close("all")


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_of(p) and p != FIRST], ids=lambda p: p.name
)
def test_code(page, capsys, scratch):
    code = "\n".join(code_of(page))
    before = jax.config.jax_enable_x64
    try:
        exec(code, {})
    finally:
        jax.config.update("jax_enable_x64", before)
    assert bool(capsys.readouterr().out) == ("print(" in code)


def last_digit(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def assert_same_output(shown, printed):
    """Word for word, and each number to one in its last digit or to a thousandth of itself."""
    shown, printed = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    assert shown[::2] == printed[::2]
    for old, new, after in zip(shown[1::2], printed[1::2], shown[::2], strict=False):
        allowed = pytest.approx(float(old), rel=1e-3, abs=1.01 * last_digit(old))
        assert float(new) == allowed, f"after '{after}': python docs/moose.py rewrites the page"


@pytest.mark.parametrize("printed", ["total 2967 (0.92)", "total 2957 (0.94)", "mean 2957 (0.92)"])
def test_only_last_digits_may_differ(printed):
    assert_same_output("total 2957 (0.92)", "total  2958 (0.91)")
    with pytest.raises(AssertionError):
        assert_same_output("total 2957 (0.92)", printed)


@pytest.mark.long
def test_the_first_analysis_prints_what_it_shows(data_folder, scratch):
    """With STBAYES_DATA set, stb.datasets downloads nothing."""
    shown = FIRST.read_text("utf-8")
    script = runpy.run_path(str(ROOT / "docs" / "moose.py"))
    assert [step[2] for step in script["STEP"].finditer(shown)] == code_of(FIRST)
    outputs = (
        re.findall(r"```text\n(.*?)```", page, flags=re.DOTALL)
        for page in (shown, script["with_output"](shown))
    )
    for old, new in zip(*outputs, strict=True):
        assert_same_output(old, new)
    assert (scratch / "moose.png").exists()
    assert (scratch / "moose_report" / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!https)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_pages_that_the_source_names_exist():
    for source in ROOT.glob("stbayes/**/*.py"):
        for page in re.findall(r"docs/\w+\.md", source.read_text("utf-8")):
            assert (ROOT / page).exists(), source


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    classes = [
        getattr(stb, name) for name in stb.__all__ if name.endswith(("Model", "Fit", "Posterior"))
    ]
    members = {name for each in classes for name in dir(each) if not name.startswith("_")}
    assert {*stb.__all__, *members} <= listed
