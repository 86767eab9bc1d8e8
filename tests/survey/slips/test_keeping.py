"""A warning outlives the terminal, whichever model or method gave it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from markupsafe import escape

import stbayes as stb
from stbayes.cli import main
from tests import photos
from tests.survey.slips.cases import heard, model, refusal, says, spoil, survey

TABLE, PLOTS = survey(), photos.simulate()
FLAT = {"knots": (0, 0), "fixed": None}


def test_in_notes_summary_file_and_report(tmp_path):
    fit, _ = heard(lambda: model(spoil(TABLE, "count", 12000), accept="coordinates").fit())
    totals, _ = heard(fit.total, frame=TABLE[["x", "y"]] * 1000)
    notes = fit.notes
    assert "decides the total" in notes[0] and "would be" in notes[1] and "far from" in notes[2]
    page = fit.report(tmp_path, totals).read_text("utf-8").partition("<h2>Estimates")[0]
    assert [page.count(f"<li>{escape(note)}</li>") for note in notes] == [1, 1, 1]
    for copy in (fit, stb.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(fit))):
        assert copy.notes == notes and notes[2] in " ".join(copy.summary().split())
        assert copy.total().attrs["warning"] == " ".join(notes[:2])


def test_on_the_command_line(tmp_path, capsys):
    table = spoil(TABLE, "count", 999).assign(flown=TABLE["count"].notna(), place="Échelle")
    table.fillna(0).to_csv(path := tmp_path / "survey.csv", index=False, encoding="cp1252")
    options = "--x x --y y --covariance independent --surveyed flown --json --out"
    command = ["total", str(path), "--formula", "count ~ 1", *options.split(), str(tmp_path)]
    with pytest.raises(SystemExit, match="2"):
        main(command)
    assert "(--accept codes)" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*command, "--accept", "codes", "--accept", "zeros"])
    out, errors = capsys.readouterr()
    (row,), notes = json.loads(out), stb.load(tmp_path / "result.nc").notes
    assert row["estimate"] == pytest.approx(225 * table["count"].mean())
    assert "999 on line 6" in row["warning"] and errors.count("is 999 on line 6") == 1
    assert any("survey.csv" in note and note in row["warning"] for note in notes)


def test_what_was_accepted_stays_accepted(tmp_path):
    fit, _ = heard(lambda: model(spoil(TABLE, "count", -9999), accept="codes").fit())
    page = heard(fit.report, tmp_path)[0].read_text("utf-8")
    assert str(escape("accept=['codes']")) in page
    for copy in (stb.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(fit))):
        assert copy.model.accept == {"codes"} and copy.model.arguments["accept"] == ["codes"]


def test_a_posterior_of_counts():
    options = {"family": "poisson", "fixed": {"nugget": 0.5}, "accept": ["codes", "family"]}
    built, _ = heard(model, spoil(TABLE, "count", 999), **options)
    posterior, text = heard(built.sample, "laplace", draws=200)
    assert "Without the 999 in 'count' on row 4, the total would be 1," in text
    assert "is 999 on row 4" in heard(posterior.predict)[0].attrs["warning"]


@pytest.mark.parametrize("value", [999, 1200])
def test_a_slip_among_plots(value):
    plots = PLOTS.assign(count=PLOTS["count"].mask(PLOTS.index == 7, value))
    if value == 999:
        refusal("codes", photos.model, plots, **FLAT)
    fit, text = heard(lambda: photos.model(plots, **FLAT, accept="codes").fit())
    without = photos.model(PLOTS.drop(7), **FLAT).fit().total()["estimate"]
    assert f"is {value} on row 7" in text and f"would be {without:,.0f} in place of" in text
    for totals in (fit.total(), fit.model.design_total()):
        assert "remove the row" in totals.attrs["warning"]


def test_the_columns_and_covariates_of_plots():
    def words(plots, **settings):
        return says(photos.model, plots, **FLAT, accept=["flown", "zeros"], **settings)

    is_even = PLOTS.index % 2 == 0
    assert "'year' splits" in words(PLOTS.assign(year=2020 + is_even))
    assert "remove those rows" in words(PLOTS.assign(ok=is_even, count=PLOTS["count"] * is_even))
    assert "never zero" in words(PLOTS.query("count > 0"))
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(0.25, 10, 0.5)] * 2))
    grid = pd.DataFrame({"x": x, "y": y, "depth": 20 * x + y})
    assert not words(PLOTS, formula="count ~ depth", covariates=grid)
    text = words(PLOTS.query("x < 4"), formula="count ~ depth", covariates=grid)
    assert "far outside its surveyed range" in text
    for rows in ([0], [2, 3, 45]):
        coded = grid.assign(depth=grid["depth"].mask(grid.index.isin(rows), -1))
        text = words(PLOTS, formula="count ~ depth", covariates=coded)
        assert "'depth' is -1 on row" in text and f"{rows[-1]} of covariates" in text
    fit = photos.model(PLOTS, **FLAT).fit()
    assert "1,000 times too large" in says(fit.predict, grid * 1000)
