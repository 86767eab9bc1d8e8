import pickle
import sys

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio import Affine

import stbayes as stb
from stbayes.cli import main
from stbayes.errors import unheard
from stbayes.intensity.setup.covariates import Covariates
from stbayes.survey import rasters
from tests.geotiffs import as_rioxarray, centres, write

REGION = shapely.Point(50, 50).buffer(48)
EAST, NORTH = np.indices((8, 8)).reshape(2, -1) * 8 + 22.5
PLOTS = pd.DataFrame({"x": EAST, "y": NORTH, "count": np.arange(64) % 5})
X, Y = centres()
ICE, INSIDE = X + Y / 100, shapely.contains_xy(REGION, X, Y)
PLACES, THERE = np.array([[10.1, 51.9], [71.5, 20.2]]), [11.51, 71.21]


@pytest.fixture
def tif(tmp_path):
    return tmp_path / "ice.tif"


def model(source, formula="count ~ ice", plots=PLOTS, region=REGION, **options):
    settings = {"width": 1, "knots": (0, 0), **options}
    return stb.IntensityModel(formula, plots, region, covariates=source, **settings)


def at(source, *arguments, places=PLACES, **options):
    return model(source, *arguments, **options).spec.covariates[0].at(places)


def test_names_come_from_the_stem_the_bands_a_dictionary_or_the_formula(tif, tmp_path):
    assert at(str(write(tif, ICE)))["ice"].tolist() == pytest.approx(THERE)
    assert at(tif, "count ~ log(cover)")["cover"].tolist() == pytest.approx(THERE)
    assert at(tif, "count ~ cover + y")["y"].tolist() == [51.9, 20.2]
    both = write(tmp_path / "b.tif", np.array([ICE, Y]), descriptions=("ice", "depth"))
    coarse = write(tmp_path / "c.tif", Y[::5, ::5], Affine(10, 0, 0, 0, -10, 100))
    assert at(both, "count ~ ice + depth")["depth"].tolist() == [51, 21]
    assert at({"ice": both, "depth": coarse}, "count ~ ice + depth")["depth"].tolist() == [59, 29]
    assert at(write(both, np.array([ICE, Y])), "count ~ b_2")["b_2"].tolist() == [51, 21]
    with pytest.raises(stb.InputError, match=r"uses 'depth'.* only 'ice'"):
        model(tif, "count ~ ice + depth")
    with pytest.raises(stb.InputError, match="has the bands 'b_1' and 'b_2'"):
        model({"ice": both})


@pytest.mark.parametrize(
    "transform",
    [
        Affine(2, 0, -50, 0, 2, -50),
        Affine(1.6, 1.2, -90, 1.2, -1.6, 70),
    ],
)
def test_south_up_and_rotated_grids(tif, transform):
    x, y = centres(transform, (100, 100))
    places = np.column_stack([x[40, 40:60], y[40, 40:60]]) + 0.3
    found = at(write(tif, x, transform), places=places)
    np.testing.assert_allclose(found["ice"], x[40, 40:60])


@pytest.mark.parametrize("way", ["code", "nan", "mask", "packed", "xarray"])
def test_a_clipped_raster_has_a_value_everywhere(tif, way):
    packed = np.where(INSIDE, np.round((ICE - 5) * 100), -9999).astype("int16")
    source = {
        "code": lambda: write(tif, np.where(INSIDE, ICE, -3.4e38).astype("f4"), nodata=-3.4e38),
        "nan": lambda: write(tif, np.where(INSIDE, ICE, np.nan)),
        "mask": lambda: write(tif, np.where(INSIDE, ICE, 1e6), mask=INSIDE),
        "packed": lambda: write(tif, packed, nodata=-9999, scales=[0.01], offsets=[5]),
        "xarray": lambda: as_rioxarray(packed, _FillValue=-9999, scale_factor=0.01, add_offset=5),
    }[way]()
    edge = shapely.get_coordinates(REGION)
    found = at(source, places=np.vstack([PLACES, edge]))["ice"]
    np.testing.assert_allclose(found[:2], THERE, rtol=1e-6)
    np.testing.assert_allclose(found[2:], edge[:, 0], atol=3.5)


def test_a_sharp_corner_is_a_sliver_but_a_place_far_outside_is_refused(tif):
    region = REGION.buffer(-20) | shapely.Polygon([(50, 48.8), (99, 50), (50, 51.2)])
    write(tif, np.where(shapely.contains_xy(region | shapely.box(20, 20, 80, 80), X, Y), X, np.nan))
    plots = PLOTS[shapely.contains_xy(region, EAST, NORTH)]
    covariates = model(tif, plots=plots, region=region).spec.covariates[0]
    assert covariates.at(np.array([[98.0, 50]]))["ice"].item() == 79
    with pytest.raises(stb.InputError, match=r"no value near \(98, 90\)"):
        covariates.at(np.array([[98.0, 90]]))


def test_a_gap_is_refused_with_its_area(tif):
    clipped = np.where(INSIDE, ICE, np.nan)
    clipped[20, 20] = np.nan
    model(write(tif, clipped))
    clipped[20:25, 20:30] = np.nan
    with pytest.raises(stb.InputError, match=r"200 m², 2.77% of the region.*out of boundary"):
        model(write(tif, clipped), crs=32631)
    with pytest.raises(stb.InputError, match="50% of the region"):
        model(write(tif, ICE[:, :25]))
    with pytest.raises(stb.InputError, match=r"spans x 1000 to 1100.*declares no coordinate"):
        model(write(tif, ICE, Affine(2, 0, 1000, 0, -2, 100)))


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_raster_across_the_date_line(tif, west):
    transform = Affine(0.5, 0, west, 0, -0.5, 90)
    longitude = centres(transform, (360, 720))[0] % 360
    write(tif, longitude, transform, 4326)
    crs = "+proj=laea +lon_0=180 +lat_0=60 +x_0=50000 +y_0=50000 +units=km"
    expected = pyproj.Proj(crs)(*PLACES.T, inverse=True)[0] % 360
    np.testing.assert_allclose(at(tif, crs=crs)["ice"], expected, atol=0.25)


def test_plots_in_degrees_and_undeclared_systems(tif, tmp_path):
    write(tif, ICE, crs=32631)
    points = geopandas.points_from_xy(EAST, NORTH, crs=32631).to_crs(4326)
    plots = geopandas.GeoDataFrame(PLOTS[["count"]], geometry=points)
    region = geopandas.GeoSeries([REGION], crs=32631).to_crs(4326)
    spec = model(tif, plots=plots, region=region).spec
    found = spec.covariates[0].at(spec.survey.centres)["ice"]
    np.testing.assert_allclose(found, EAST + 0.5 + (NORTH + 0.5) / 100)
    assert at(tif)["ice"].tolist() == pytest.approx(THERE)
    other = write(tmp_path / "depth.tif", Y, crs=32632)
    with pytest.raises(stb.InputError, match="Give its system with crs="):
        model({"ice": tif, "depth": other}, "count ~ ice + depth")


def test_a_class_with_no_plot_is_refused_with_its_area(tif):
    classes = np.where(INSIDE, 1 + (X > 50), 9).astype("uint8")
    classes[shapely.intersects_xy(REGION.buffer(2), X, Y) & ~INSIDE] = 1
    spec = model(write(tif, classes), "count ~ factor(ice)").spec
    assert "2" in spec.design.terms[1] and "2.0" not in spec.design.terms[1]
    seen = spec.covariates[0].at(spec.survey.centres)
    spec.covariates[0].check_levels(seen, ["ice"], ["ice"])
    classes[25, 5] = 3
    grid = pd.DataFrame({"x": X.ravel(), "y": Y.ravel(), "ice": classes.ravel()})
    boxes = shapely.box(grid["x"] - 1, grid["y"] - 1, grid["x"] + 1, grid["y"] + 1)
    for source in (write(tif, classes), grid, geopandas.GeoDataFrame(grid, geometry=boxes)):
        covariates = Covariates(source, ["ice"], spec.survey)
        covariates.check_levels(seen, [], ["ice"])
        with pytest.raises(stb.InputError, match=r"class '3' of 'ice'.* (4|3\.9|4\.0).*boundary"):
            covariates.check_levels(seen, ["ice"], ["ice"])
    text = Covariates(lambda x, y: {"ice": np.where(x > 50, "rock", "Floe")}, ["ice"], spec.survey)
    with pytest.raises(stb.InputError, match=r"class 'rock' of.* 50% of the region"):
        text.check_levels(pd.DataFrame({"ice": ["floe"]}), [], ["ice"])


def test_a_large_raster_is_windowed_and_thinned_without_its_overviews(tif, monkeypatch):
    monkeypatch.setattr(rasters, "MOST_CELLS", 2500)
    classes = np.random.default_rng(0).choice([10, 20], (800, 800)).astype("uint8")
    write(tif, classes, Affine(0.25, 0, -50, 0, -0.25, 150))
    with rasterio.open(tif, "r+") as file:
        file.build_overviews([2, 4, 8], rasterio.enums.Resampling.average)
    kept = model(tif, "count ~ factor(ice)").spec.covariates[0].source["ice"]
    assert len(kept) < 3200 and {*kept["ice"]} == {10, 20}


def test_only_a_local_geotiff_is_opened(tif, tmp_path, monkeypatch):
    monkeypatch.setattr(rasterio, "open", None)
    for name in ("https://example.invalid/ice.tif", "/vsimem/ice.tif", tif):
        with pytest.raises(stb.InputError, match="on this computer"):
            model(name)
    tif.write_text('<VRTDataset rasterXSize="1" rasterYSize="1"/>')
    with pytest.raises(stb.InputError, match="not a GeoTIFF"):
        model(tif)
    monkeypatch.undo()
    tif.rename(mask := tmp_path / "ice.tif.msk")
    with pytest.raises(stb.InputError, match="refer to other files"):
        model(write(tmp_path / "new.tif", ICE).rename(tif))
    mask.unlink()
    tif.write_bytes(tif.read_bytes()[:5000])
    with pytest.raises(stb.InputError, match="Copy or save it again"):
        model(tif)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(stb.InputError, match=r"stbayes\[raster\]"):
        model(tif)


def test_a_result_needs_the_file_no_longer(tmp_path):
    (folder := tmp_path / "Secret").mkdir()
    tif = write(folder / "ice.tif", np.where(INSIDE, ICE, np.nan), crs=32631)
    with unheard():
        fit = model(tif).fit()
        tif.unlink()
        fit.save(tmp_path / "fit.nc")
        for again in (stb.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
            xr.testing.assert_identical(again.total(), fit.total())
    assert b"Secret" not in (tmp_path / "fit.nc").read_bytes() + pickle.dumps(fit)


def test_the_command_line_takes_a_geotiff(tif, tmp_path, capsys):
    PLOTS.to_csv(plots := tmp_path / "plots.csv", index=False)
    geopandas.GeoSeries([REGION], crs=32631).to_file(boundary := tmp_path / "boundary.gpkg")
    options = ["--width", "1", "--knots", "0", "0", "--crs", "EPSG:32631"]
    options += ["--formula", "count ~ ice", "--covariates", str(write(tif, ICE[:, :25]))]
    with pytest.raises(SystemExit):
        main(["area-total", str(plots), "--boundary", str(boundary), *options])
    assert "50% of the region" in " ".join(capsys.readouterr().err.split())
