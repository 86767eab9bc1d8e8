"""The code in the README and the manual runs as written."""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import stbayes as stb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_code(page, capsys):
    plt.switch_backend("agg")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL))
    before = jax.config.jax_enable_x64
    try:
        exec(code, {})
    finally:
        jax.config.update("jax_enable_x64", before)
    assert bool(capsys.readouterr().out) == ("print(" in code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!https)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    classes = [
        getattr(stb, name) for name in stb.__all__ if name.endswith(("Model", "Fit", "Posterior"))
    ]
    members = {name for each in classes for name in dir(each) if not name.startswith("_")}
    assert {*stb.__all__, *members} <= listed
