import contextlib
import json
import sqlite3

import geopandas
import pytest
import shapely

import stbayes as stb

SQUARE = geopandas.GeoDataFrame(
    {"navnø": ["Tromsø"]}, geometry=[shapely.box(0, 0, 40, 40)], crs=3035
)


@pytest.mark.parametrize("number", [0, -1])
def test_a_geopackage_with_no_system(tmp_path, number):
    SQUARE.to_file(path := tmp_path / "a.gpkg")
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        for table in ("gpkg_geometry_columns", "gpkg_contents"):
            file.execute(f"update {table} set srs_id = {number}")
    geopandas.read_file(path).to_file(exported := tmp_path / "a.shp")
    assert stb.read_table(path).crs is None and stb.read_table(exported).crs is None
    for layer in (stb.read_table(path), geopandas.read_file(path)):
        assert stb.make_grid(layer, 10)["area"].sum() == pytest.approx(1600)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("language", [0, 87])
def test_a_shapefile_with_no_cpg(tmp_path, encoding, language):
    SQUARE.to_file(path := tmp_path / "a.shp", encoding=encoding)
    path.with_suffix(".cpg").unlink()
    fields = bytearray(path.with_suffix(".dbf").read_bytes())
    fields[29] = language
    path.with_suffix(".dbf").write_bytes(fields)
    assert stb.read_table(path)["navnø"][0] == "Tromsø"


def test_geojson_text_that_looks_like_dates(tmp_path):
    row = {"day": "15/06/20", "code": "01-02-03", "time": "12:30"}
    point = {"type": "Point", "coordinates": [0, 0]}
    feature = {"type": "Feature", "properties": row, "geometry": point}
    (path := tmp_path / "a.geojson").write_text(json.dumps(feature))
    assert stb.read_table(path)[list(row)].iloc[0].to_dict() == row
    with pytest.warns(stb.StbayesWarning, match="two-digit"):
        assert str(stb.read_table(path, dayfirst=True)["day"][0].date()) == "2020-06-15"


@pytest.mark.parametrize(
    "text",
    [
        "[" * 100_000,
        '{"a":' * 100_000,
        '{"type": "Point", "coordinates": ' + "[" * 500 + "]" * 500 + "}",
        '{"type": "Point", "coordinates": [' + "1" * 5000 + ", 0]}",
    ],
    ids=["lists", "objects", "closed", "digits"],
)
def test_geojson_past_what_can_be_parsed(tmp_path, text):
    (path := tmp_path / "a.geojson").write_text(text)
    with pytest.raises(stb.InputError, match="Export it again"):
        stb.read_table(path)
