import json
import subprocess
import sys

import geopandas
import pandas as pd
import pytest

import stbayes as stb
from stbayes.cli import main
from tests import photos
from tests.surveys import MOOSE_FORMULA, model


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def total(run, tmp_path):
    def total(table, *options):
        table.to_csv(path := tmp_path / "survey.csv", index=False)
        return run(
            "total",
            path,
            "--formula",
            "count ~ cover",
            "--x",
            "x",
            "--y",
            "y",
            "--time",
            "t",
            *options,
        )

    return total


def test_the_moose_total(run, data_folder):
    columns = ["--x", "xcoords", "--y", "ycoords", "--time", "Surveyyear"]
    papers_model = ["--formula", MOOSE_FORMULA, "--variance", "~ 1"]
    status, out, err = run("total", data_folder / "moose.csv", *papers_model, *columns)
    assert status == 0 and out.splitlines()[-1].split()[:4] == ["2020", "2935", "±", "225"]
    assert "boundary" in err


def test_json_matches_the_library(total, table):
    options = "--json --summary --method ml --by zone --by t --level 0.8 --fixed nugget=0.5"
    status, out, err = total(table, *options.split())
    totals = model(table, fixed={"nugget": 0.5}).fit("ml").total(by=["zone", "t"], level=0.8)
    assert status == 0 and "Fitted by ML" in err
    pd.testing.assert_frame_equal(
        pd.DataFrame(json.loads(out)), stb.as_table(totals), check_dtype=False
    )


def test_bad_input_is_a_plain_message_that_names_the_line(total, table):
    table.loc[2, "x"] = None
    status, out, err = total(table)
    assert (status, out) == (2, "")
    assert err.startswith("Error: Column 'x' (x) is missing on line 4.")


def test_warnings_go_to_standard_error_and_nan_is_null(total, table):
    table["count"] = table["truth"].where(table["t"] == 8)
    status, out, err = total(table, "--json")
    assert status == 0 and "Warning: Only a single time point" in err
    assert [row["se"] for row in json.loads(out)] == [None] * 5 + [0]


def test_demo(run, tmp_path):
    status, out, _ = run("demo", "--write-data", tmp_path / "demo.csv")
    survey = pd.read_csv(tmp_path / "demo.csv")
    assert status == 0 and "converged" in out
    for year, truth in survey.groupby("year")["true_count"].sum().items():
        row = next(line.split() for line in out.splitlines() if line.startswith(str(year)))
        assert abs(float(row[1]) - truth) < 3 * float(row[3]) and row[-1] == str(truth)
    seals = out.split("truth\n")[2].split()
    assert abs(float(seals[0]) - float(seals[7])) < 3 * float(seals[2])
    assert run("demo", "--write-data", tmp_path / "demo.csv")[0] == 2


def loaded_by(code):
    script = f"import sys, atexit; atexit.register(lambda: print(*sys.modules)); {code}"
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(output.stdout.splitlines()[-1].split())


def test_heavy_libraries_load_only_when_needed():
    at_start = loaded_by("from stbayes.cli import main; main(['--help'])")
    assert "stbayes" in at_start and not at_start & {
        "jax",
        "numpy",
        "pandas",
        "arviz",
        "matplotlib",
    }
    to_fit = loaded_by("import stbayes; stbayes.SpaceTimeModel")
    assert "jax" in to_fit and not to_fit & {"arviz", "matplotlib"}


@pytest.mark.slow
def test_a_posterior_total(total, table):
    status, out, err = total(table, "--method", "laplace", "--seed", "3", "--json")
    expected = model(table, solver="auto").sample("laplace", seed=3).total()
    assert status == 0 and "approximate" in err
    assert [row["se"] for row in json.loads(out)] == pytest.approx(expected["se"].values, rel=1e-3)


@pytest.mark.long
def test_a_log_link_fit_takes_the_draws_and_the_seed(total, table):
    table["count"] = abs(table["count"])
    status, out, _ = total(table, "--family", "lognormal", "--draws", 500, "--seed", 3, "--json")
    totals = model(table, family="lognormal").fit(draws=500, seed=3).total()
    assert status == 0
    assert [row["estimate"] for row in json.loads(out)] == pytest.approx(totals["estimate"].values)


def test_area_total(run, tmp_path):
    plots = photos.simulate().set_crs(3338)
    plots.to_file(tmp_path / "plots.gpkg")
    plots.drop(columns="geometry").to_csv(tmp_path / "plots.csv")
    geopandas.GeoSeries([photos.REGION], crs=3338).to_file(tmp_path / "outline.shp")
    expected = photos.model(plots, knots=(2, 4), fixed=None).fit().total(overdispersion="classic")
    common = ["--boundary", tmp_path / "outline.shp", "--formula", "count ~ 1", "--knots", 2, 4]
    for name, *options in (["plots.gpkg"], ["plots.csv", "--width", 0.4, "--crs", "EPSG:3338"]):
        status, out, _ = run(
            "area-total",
            tmp_path / name,
            *common,
            *options,
            "--overdispersion",
            "classic",
            "--json",
        )
        assert status == 0 and json.loads(out) == [
            pytest.approx(stb.as_table(expected).iloc[0].to_dict())
        ]
    (tmp_path / "outline.shx").unlink()
    status, _, err = run("area-total", tmp_path / "plots.gpkg", *common)
    assert status == 2 and "lacks its '.shx'" in err


def test_a_spreadsheet_to_a_report(total, table, tmp_path):
    table = table.assign(t=table["t"].map("{}/3/2020".format).replace("0/3/2020", "29/2/2020"))
    status, out, err = total(table.rename(columns=str.upper), "--out", tmp_path / "filed", "--json")
    assert "report.html" in err and status == 0 and json.loads(out)[0]["t"] == "2020-02-29"
    assert stb.load(tmp_path / "filed" / "result.nc").total()["se"][0] == json.loads(out)[0]["se"]


def test_study(run):
    options = ["--setting", "experiment 1", "--replicates", 2, "--workers", 1, "--json"]
    status, out, _ = run("study", "verhoef-jansen", *options)
    assert status == 0 and [row["failure_rate"] for row in json.loads(out)] == [0] * 5
    assert run("study", "higam")[0] == 2
