"""A report is passed on: it holds this result's totals, and nothing else of the user's."""

import pickle

import geopandas
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import stbayes as stb
from stbayes.cli import main
from stbayes.errors import unheard
from stbayes.output.report.privacy import Redaction, only
from tests import photos
from tests.formats.make import HERE, opened
from tests.surveys import fixed_fit, near, simulate

TABLE = simulate().assign(
    landowner=lambda t: "Secret " + t["zone"],
    telephone=5550123,
    share=lambda t: np.where(t["site"] < 8, 0.5, 1),
)


def assert_absent(folder, *words):
    with h5netcdf.File(folder / "result.nc") as file:
        texts = [file.attrs["content"], *file.variables]
    texts += [path.read_text("utf-8") for path in folder.iterdir() if path.suffix != ".nc"]
    assert [word for word in words if any(word in text for text in texts)] == []


def test_only_what_was_used_is_passed_on(written):
    fit = fixed_fit(TABLE, "count ~ Cover", area="size")
    with unheard():
        totals = fit.total(["t", "Zone"], "share").sel(Zone="east")
    folder = written(fit, totals).folder
    assert_absent(folder, "Secret", "landowner", "telephone", "5550123")
    copy, used = stb.load(folder / "result.nc"), {"x", "y", "t", "count", "size", "share", "site"}
    assert {name.lower() for name in copy.model.arguments["data"]} == {*used, "cover", "zone"}
    assert used < {*pd.read_csv(folder / "predictions.csv")}
    with unheard():
        xr.testing.assert_identical(copy.total(["t", "Zone"], "share").sel(Zone="east"), totals)
    assert "landowner" in fit.model.arguments["data"]


def test_a_frame_and_further_columns(written):
    fit, frame = fixed_fit(TABLE), TABLE.assign(square="NH12", estimate="Secret")
    folder = written(fit, frame=frame, keep=["square", "zone"]).folder
    assert_absent(folder, "Secret", "telephone")
    assert {"square", "zone"} < {*pd.read_csv(folder / "predictions.csv")}
    assert stb.load(folder / "result.nc").total("zone")["se"].values == near(
        fit.total("zone")["se"]
    )
    with pytest.raises(stb.InputError, match="no column 'squaer' for keep"):
        written(fit, keep="squaer")


def test_a_warning_does_not_quote_a_column_that_is_left_out(written):
    fit = fixed_fit(TABLE)
    with pytest.warns(stb.StbayesWarning, match="Secret west"):
        fit.mean(["t", "landowner"], TABLE["zone"] == "east")
    assert_absent(written(fit).folder, "Secret")


def test_labels_are_known_by_their_names():
    labels = ["site", "Unit ID", "plot_no", "SurveyUnit", "id", "station.name"]
    table = pd.DataFrame(columns=[*labels, "name", "site_owner", "observer_id", "notes"])
    assert list(only(table, [])) == labels


@pytest.mark.long
@pytest.mark.parametrize("has_geometry", [True, False])
def test_every_setting_keeps_its_columns(written, has_geometry):
    rng = np.random.default_rng(0)
    table = TABLE.assign(flown=TABLE["count"].notna(), team=TABLE["site"] % 3, hours=1.0)
    table = table.assign(snow=rng.random(len(table)), count=TABLE["count"].abs())
    trials = pd.DataFrame({"snow": rng.random(60), "seen": rng.random(60) < 0.8, "by": "Secret"})
    trials = trials.rename_axis("line of '/Secret/trials.csv'")
    layer = geopandas.GeoDataFrame(table, geometry=shapely.points(table[["x", "y"]].to_numpy()))
    with unheard():
        fit = stb.SpaceTimeModel(
            "count ~ offset(hours) + (1 | team)",
            layer,
            **({} if has_geometry else {"x": "x", "y": "y"}),
            time="t",
            covariance="independent",
            strata="zone",
            variance="~ cover",
            surveyed="flown",
            detection=stb.Detection.from_trials("seen ~ snow", trials),
        ).fit()
        folder = written(fit).folder
        copy = stb.load(folder / "result.nc")
        xr.testing.assert_identical(copy.total(), fit.total())
    assert_absent(folder, "Secret", "telephone")
    assert ("geometry" in copy.model.arguments["data"]) == has_geometry


@pytest.mark.long
def test_each_table_of_the_intensity_model_is_cut_down(written):
    plots = photos.simulate().assign(pilot="Secret")
    outline = geopandas.GeoDataFrame({"owner": ["Secret"]}, geometry=[shapely.box(0, 0, 10, 10)])
    grid = pd.DataFrame([(x, y) for x in range(11) for y in range(11)], columns=["x", "y"])
    grid = grid.assign(ice=np.sin(grid["x"]), source="Secret")
    with unheard():
        fit = stb.IntensityModel("count ~ ice", plots, outline, covariates=grid, knots=(2, 0)).fit()
        folder = written(fit).folder
        xr.testing.assert_identical(stb.load(folder / "result.nc").total(), fit.total())
    assert_absent(folder, "Secret", "pilot")


def test_the_library_names_no_folder(written, tmp_path):
    (file := tmp_path / "O'Brien estate" / "counts.csv").parent.mkdir()
    TABLE.to_csv(file)
    fit = fixed_fit(TABLE)
    fit.model.notes.append(f"Line 3 of '{file}' is odd.")
    page = written(fit, files=file, command=f'python /home/me/run.py "{file}" {tmp_path / "out"}')
    assert page.code == 'python run.py "counts.csv" report'
    assert "Line 3 of 'counts.csv' is odd." in page.text
    assert_absent(page.folder, "estate", tmp_path.name)


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        (r"python C:\Users\me\run.py", "python run.py"),
        ("source('~/my work/run.R')", "source('run.R')"),
        (r"python /my\ work/run.py --to=/a/b.csv", "python run.py --to=b.csv"),
        *((text, text) for text in ["--formula 'n ~ a/b / c/d'", "'a/b/c' https://a.example/b/c"]),
    ],
)
def test_only_folders_leave_a_command(typed, shown):
    assert Redaction({}, {}, []).command(typed, "out") == shown


@pytest.mark.long
def test_the_command_line_names_no_folder(written, tmp_path, monkeypatch):
    (estate := tmp_path / "my estate").mkdir()
    monkeypatch.chdir(tmp_path)
    sites = TABLE.drop_duplicates("site")[["site", "x", "y", "landowner"]]
    sites.to_csv(estate / "sites.csv", index=False)
    counts = TABLE.dropna(subset="count")[["site", "t", "count"]]
    counts.assign(count=[None, *counts["count"][1:]]).to_csv(estate / "counts.csv", index=False)
    options = "--site site --x x --y y --time t --covariance independent --formula count~1"
    files = [str(estate / "counts.csv"), "--sites=./my estate//sites.csv"]
    with pytest.raises(SystemExit) as ending:
        main(["total", *files, *options.split(), "--out", str(out := estate / "for the board")])
    page = (out / "report.html").read_text("utf-8")
    assert not ending.value.code and "stbayes total counts.csv --sites=sites.csv --site" in page
    assert "--out report" in page and "line 2 of &#39;counts.csv&#39;" in page
    assert_absent(out, "estate", "board", tmp_path.name, "Secret")


def test_totals_of_another_fit_are_refused(written):
    fit = fixed_fit(TABLE)
    others = [
        fixed_fit(TABLE, "count ~ cover + x"),
        fixed_fit(TABLE, area="size"),
        fixed_fit(TABLE, space_corr="gaussian"),
        fixed_fit(TABLE, detection=stb.Detection(0.8, 0)),
        fixed_fit(TABLE.assign(count=TABLE["count"] + 1)),
        fixed_fit(TABLE.drop(TABLE.index[TABLE["count"].isna()][-1:])),
    ]
    for other in others:
        with unheard():
            asked = other.total(), other.mean()
        for totals in asked:
            with pytest.raises(stb.InputError, match="do not come from this result"):
                written(fit, totals)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["poisson.pickle", "nuts.nc", "overlap.nc", "plot-posterior.nc", "detection.nc"]
)
def test_a_result_knows_its_own_totals_after_saving(written, tmp_path, name):
    with unheard():
        old = opened(HERE / f"2-{name}")
        table = next(n for n in ("data", "plots") if n in old.model.arguments)
        changed = old.model.with_changes(**{table: old.model.arguments[table].iloc[1:]})
        if hasattr(old, "draws"):
            result, other = (old.model.sample("laplace", draws=200, seed=n) for n in (1, 2))
        else:
            result, other = old.model.fit(), changed.fit()
        result.save(tmp_path / "a.nc")
        result.total().to_netcdf(tmp_path / "totals.nc", engine="h5netcdf")
        totals = xr.load_dataset(tmp_path / "totals.nc")
        totals = totals.sel(year=[2021, 2022]) if "year" in totals.dims else totals
        folder = written(pickle.loads(pickle.dumps(stb.load(tmp_path / "a.nc"))), totals).folder
        written(stb.load(folder / "result.nc"), totals)
        assert pd.read_csv(folder / "totals.csv")["se"].values == near(np.ravel(totals["se"]))
        with pytest.raises(stb.InputError, match="do not come from this result"):
            written(other, totals)
