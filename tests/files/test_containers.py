import datetime
import decimal
import gzip
import lzma
import sys
import tarfile
import tracemalloc

import geopandas
import pandas as pd
import pytest

import stbayes as stb
from tests.files import writers
from tests.files.writers import zipped

TEXT = b"site,count\nA,3\nB,4\n"
LAYER = geopandas.GeoDataFrame(
    {"site": ["Rivière", "B"], "count": [3.5, None]},
    geometry=geopandas.points_from_xy([4e5, 5e5], [7e6, 7.1e6], crs=32606),
)


@pytest.fixture
def shapefile(tmp_path):
    (folder := tmp_path / "layer").mkdir()
    LAYER.to_file(folder / "units.shp")
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def assert_is_the_layer(table):
    assert table.crs == LAYER.crs and table.geom_equals(LAYER).all()
    assert table["site"].tolist() == ["Rivière", "B"] and table["count"].sum() == 3.5


def test_a_zipped_shapefile(read, shapefile):
    members = {f"gis/{name.upper()}": content for name, content in shapefile.items()}
    members |= {"__MACOSX/gis/._units.shp": b"\0", "README.txt": b"Units"}
    assert_is_the_layer(read(zipped(members), "units.zip"))
    del members["gis/UNITS.SHX"]
    with pytest.raises(stb.InputError, match=r"units.zip/gis/UNITS.SHP' lacks its '.shx'"):
        read(zipped(members), "units.zip")


def test_a_zip_of_several_tables(read, shapefile):
    content = zipped(shapefile | {"counts.csv": TEXT + b"Total,7\n"})
    with pytest.raises(stb.InputError, match=r"has the files .*'counts.csv'.*sheet="):
        read(content, "a.zip")
    assert_is_the_layer(read(content, "a.zip", layer="units"))
    with pytest.warns(stb.StbayesWarning, match="a.zip/counts.csv' passed over"):
        assert len(read(content, "a.zip", sheet="counts.csv")) == 2


def test_a_members_name_is_not_a_place_to_write(read, tmp_path):
    assert len(read(zipped({str(tmp_path / "out.csv"): TEXT}), "a.zip")) == 2
    assert not (tmp_path / "out.csv").exists()


def test_a_lone_dbf(read, shapefile, tmp_path):
    table = stb.read_table(tmp_path / "layer" / "units.dbf")
    assert list(table) == ["site", "count"] and table["site"][0] == "Rivière"
    assert read(shapefile["units.dbf"], "a.dbf")["site"][0] == "Rivière"
    assert read(shapefile["units.dbf"], "a.dbf", missing=3.5)["count"].isna().all()
    with pytest.raises(stb.InputError, match="several columns named 'site'"):
        read(shapefile["units.dbf"].replace(b"count", b"site\0"), "a.dbf", missing="ND")
    for content in (shapefile["units.dbf"][:-30], TEXT):
        with pytest.raises(stb.InputError, match="not a dBASE table, or is cut short"):
            read(content, "a.dbf")


def test_parquet_keeps_its_types(tmp_path):
    pytest.importorskip("pyarrow")
    saved = {
        "code": ["1.1", "1.10"],
        "mass": [decimal.Decimal("2.50"), None],
        "day": [datetime.date(2022, 11, 14)] * 2,
        "count": ["3", "ND"],
    }
    pd.DataFrame(saved, pd.Index(["A", "B"], name="site")).to_parquet(
        path := tmp_path / "a.parquet"
    )
    table = stb.read_table(path, missing="ND")
    assert table.iloc[0].tolist() == ["A", "1.1", 2.5, pd.Timestamp("2022-11-14"), 3]
    assert [table[name].dtype.kind for name in ("mass", "day", "count")] == list("fMf")
    LAYER.to_parquet(path)
    assert_is_the_layer(stb.read_table(path))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(stb.InputError, match="cannot be read as Parquet"):
        stb.read_table(path)


def test_parquet_without_pyarrow(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(stb.InputError, match=r"needs pyarrow.*pip install pyarrow"):
        read(b"PAR1", "a.parquet")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv.gz", gzip.compress(TEXT)[:-6], "a.csv.gz' cannot be unpacked"),
        ("a.csv.gz", gzip.compress(b"a,a\n1,2\n"), "a.csv.gz' has several columns"),
        ("a.csv.gz", gzip.compress(gzip.compress(TEXT)), "archive within an archive"),
        ("a.csv.zst", b"\x28\xb5\x2f\xfd\0", "packed with Zstandard"),
        ("a.tar.gz", gzip.compress(tarfile.TarInfo("a.csv").tobuf() + TEXT), "not a text table"),
        ("a.zip", zipped({"map.png": b""}), "holds only 'map.png'"),
        ("a.zip", zipped({"a.csv": TEXT}, 0).replace(b"A,3", b"A,9"), "cannot be unpacked"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_unpacked(read, name, content, message):
    with pytest.raises(stb.InputError, match=message):
        read(content, name)


def understated(content):
    """The archive's directory gives its one member a size of 10 bytes."""
    at = content.rindex(b"PK\x01\x02") + 24
    return content[:at] + (10).to_bytes(4, "little") + content[at + 4 :]


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("a.csv.gz", gzip.compress),
        ("a.csv.xz", lambda content: lzma.compress(content, preset=0)),
        ("a.zip", lambda content: zipped({"a.csv": content})),
        ("a.xlsx", lambda content: understated(zipped({"xl/workbook.xml": content}))),
        (
            "a.ods",
            lambda c: writers.with_member(writers.SAVED / "survey.ods", "content.xml", lambda _: c),
        ),
    ],
)
def test_an_archive_that_expands_too_far_is_refused_unread(read, monkeypatch, name, pack):
    read(gzip.compress(TEXT), "imports.csv.gz"), read(writers.xlsx([["a"], [1]]), "imports.xlsx")
    monkeypatch.setattr("stbayes.files.archives.SMALL", 10**6)
    content = pack(bytes(2 * 10**7))
    tracemalloc.start()
    try:
        with pytest.raises(stb.InputError, match="the limit for a file of its size"):
            read(content, name)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
