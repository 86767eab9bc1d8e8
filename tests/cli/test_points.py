import json

import geopandas
import pandas as pd
import pytest
import shapely

import stbayes as stb
from stbayes.cli import main
from tests import points

TOWS = points.tows(150).drop(columns=["vessel", "catch", "swept"])
FIXED = {"space_var": 0.8, "space_range": 4, "interaction_var": 0.5, "nugget": 0.3}
FIELDS = {**points.PLACE, "covariance": "two_field", "time_corr": "independent"}
REGION = shapely.Polygon([(0, 0), (10, 0), (10, 7), (0, 10)])


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TOWS.to_csv("tows.csv", index=False)
    stb.make_grid(REGION, 2).to_csv("grid.csv", index=False)
    geopandas.GeoSeries([REGION], crs="EPSG:3035").to_file("region.gpkg")
    pd.DataFrame(points.MESH.vertices, columns=["x", "y"]).to_csv("v.csv", index=False)
    pd.DataFrame(points.MESH.triangles, columns=[*"abc"]).to_csv("t.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in FIELDS.items()]
    flags += [f"--fixed={name}={value}" for name, value in FIXED.items()]

    def run(options):
        with pytest.raises(SystemExit) as stop:
            main(["total", "tows.csv", "--formula", "level ~ 1", *flags, *options.split()])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("options", "mesh"),
    [
        ("--mesh-files v.csv t.csv --boundary region.gpkg --cell 2", lambda: points.MESH),
        ("--mesh --frame grid.csv", lambda: True),
        ("--mesh-cutoff 1 --frame grid.csv", lambda: stb.make_mesh(TOWS, "x", "y", cutoff=1)),
    ],
)
def test_the_index_is_the_librarys(run, options, mesh):
    status, printed, _ = run(f"{options} --weights area --target expected --json")
    fit = stb.SpaceTimeModel("level ~ 1", TOWS, fixed=FIXED, mesh=mesh(), **FIELDS).fit()
    index = fit.total(frame=stb.make_grid(REGION, 2), weights="area", target="expected")
    assert status == 0
    for name in ("estimate", "se"):
        assert [year[name] for year in json.loads(printed)] == pytest.approx(index[name].values)


def test_a_barrier_anisotropy_and_two_ranges(run):
    land = shapely.box(-9, -9, 20, -0.1)
    geopandas.GeoSeries([land], crs="EPSG:3035").to_file("land.gpkg")
    more = {"interaction_range": 6, "space_angle": 30, "space_ratio": 0.5}
    flags = " ".join(f"--fixed={name}={value}" for name, value in more.items())
    flags += " --barrier land.gpkg --anisotropy --no-share-range --frame grid.csv --weights area"
    status, printed, _ = run(f"{flags} --json")
    settings = {**FIELDS, "anisotropy": True, "share_range": False, "fixed": FIXED | more}
    mesh = stb.make_mesh(TOWS, "x", "y", barrier=land)
    fit = stb.SpaceTimeModel("level ~ 1", TOWS, mesh=mesh, **settings).fit()
    totals = fit.total(frame=stb.make_grid(REGION, 2), weights="area")
    assert status == 0
    assert [year["se"] for year in json.loads(printed)] == pytest.approx(totals["se"].values)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
def test_a_poisson_link_whose_second_part_has_its_own_formula(tmp_path, capsys):
    tows = TOWS.assign(catch=points.tows(150)["catch"])
    tows.to_csv(path := tmp_path / "catches.csv", index=False)
    stb.make_grid(REGION, 2).assign(depth=0.5).to_csv(grid := tmp_path / "cells.csv", index=False)
    given = {**FIELDS, "family": "delta_gamma_poisson_link", "positive": "~ depth"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "total",
                str(path),
                "--formula=catch ~ 1",
                f"--frame={grid}",
                "--json",
                "--mesh",
                *flags,
            ]
        )
    fit = stb.SpaceTimeModel("catch ~ 1", tows, mesh=True, **given).fit()
    assert "catch ~ 1 (the positive part: ~ depth)" in fit.summary()
    printed = [year["estimate"] for year in json.loads(capsys.readouterr().out)]
    assert printed == pytest.approx(fit.total(frame=pd.read_csv(grid))["estimate"].values, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cell 2", "--boundary FILE"),
        ("--cell 2 --frame grid.csv", "Choose one"),
        ("--boundary region.gpkg", "needs --cell"),
        ("--mesh-files v.csv t.csv --mesh-cutoff 1", "Leave out --mesh-cutoff"),
        ("--mesh-files v.csv t.csv --barrier region.gpkg", "Leave out --mesh-files"),
        ("--barrier region.gpkg", "covers the survey"),
        ("--mesh --space-corr exponential", "its field is Matérn"),
        ("--no-share-range --covariance sum", "share-range has no effect"),
        ("--target index", "expected"),
        ("--trials 3", "binomial"),
    ],
)
def test_options_that_do_not_go_together(run, options, message):
    status, _, error = run(options)
    assert status == 2 and message in " ".join(error.split())
