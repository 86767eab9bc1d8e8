"""The files in r/ were written by R itself, most of them by r/write.R."""

import gzip
import itertools
import struct
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import stbayes as stb
from tests import r_writing
from tests.files import fuzz

SAVED = Path(__file__).parent / "r"
AUCKLAND = ["2020-01-01 00:00:00+13:00", None, "2020-07-01 23:30:00+12:00"]
KINDS = {
    "run": [3, 2, 1],
    "doubled": [1, 2, 3],
    "spelt": ["1e+05", None, "0.333333333333333"],
    "spelt_whole": ["100000", None, "-2"],
    "sorted": [1.5, 2.5, 3.5],
    "logical": [True, None, False],
    "text": ["NA", None, 'a "b"\n\\ é'],
    "latin": ["élevé", "", "b"],
    "factor": ["low", None, "high"],
    "ordered": ["10", "2", "2"],
    "na_level": ["a", "<NA>", "a"],
    "day": ["1500-03-01 00:00:00", None, "2020-02-29 00:00:00"],
    "run_of_days": [f"2020-01-0{day} 00:00:00" for day in (1, 2, 3)],
    "idate": ["2020-01-01 00:00:00", None, "1969-12-31 00:00:00"],
    "utc": ["2020-01-01 00:00:00.250000", None, "1960-06-01 12:00:00"],
    "zoned": AUCKLAND,
    "fields": AUCKLAND,
    "effort": [1.5, None, 3],
    "area": [1.5, 2, 3],
    "big": [9007199254740993, None, 1],
    "small": [5, 0, -7],
    "series": [5, 6, 7],
    "scaled": [-1, 0, 1],
    "pair.bulls": [1, 2, 3],
    "pair.cows": [4, 5, 6],
    "bare.1": [1.5, 2, 3],
    "bare.2": [4, 5, 6],
    "inner.a": [7, 8, 9],
    "inner.b": ["x", "y", "z"],
    "singles": [1, None, 3],
    "several": [[1, 2], ["a"], []],
    "labelled": [1, 2, None],
    "spss": [4, None, None],
}
SURVEY = {"site": ["a", "b", "c"], "count": [3, None, 0]}


def shown(table):
    return {
        name: [
            None if is_missing else str(each) if isinstance(each, pd.Timestamp) else each
            for each, is_missing in zip(values.tolist(), values.isna(), strict=True)
        ]
        for name, values in table.items()
    }


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def text(*values):
    return integers(16, len(values)) + b"".join(integers(9, len(v)) + v for v in values)


def pairs(**named):
    tagged = (integers(0x402, 1) + text(n.encode())[8:] + v for n, v in named.items())
    return b"".join(tagged) + integers(254)


def frame(column, rows, native=None):
    """By hand, for what today's R will not write."""
    header = integers(3, 0, 0, len(native)) + native if native else integers(2, 0, 0)
    about = {"names": text(b"a"), "class": text(b"data.frame")}
    about["row.names"] = integers(13, 2, -(2**31), -rows)
    return b"X\n" + header + integers(0x313, 1) + column + pairs(**about)


def compact(name, state):
    symbols = (integers(2, 1) + text(each)[8:] for each in (name, b"base"))
    return integers(238) + b"".join(symbols) + integers(254) + state + integers(254)


@pytest.mark.parametrize("form", ["", "_version_2", "_ascii", "_native"])
def test_every_kind_of_column(form):
    table = stb.read_table(SAVED / f"kinds{form}.rds")
    expected = {n: v for n, v in KINDS.items() if (n, form) != ("small", "_ascii")}
    assert shown(table) == expected and list(table) == list(expected)
    assert list(table["factor"].cat.categories) == ["low", "mid", "high"]
    assert table["ordered"].cat.ordered and table["ordered"].max() == "10"
    with pytest.raises(stb.InputError, match=r"'several'.*holds lists"):
        stb.design_total(table, "several")


def test_compact_columns_keep_their_values_and_times_their_year():
    table = stb.read_table(SAVED / "columns.rds")
    assert shown(table[["year", "stratum", "series", "big"]]) == {
        "year": [2022, 2021, 2020],
        "stratum": ["1", None, "2"],
        "series": [5, 6, 7],
        "big": [5, 7, None],
    }
    assert table["flown"].tolist() == list(pd.date_range("2020-01-01", periods=3))
    assert table["local"].dt.strftime("%F").tolist() == [f"202{n}-01-01" for n in range(3)]


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="The zone cannot be set.")
def test_a_time_with_no_zone_is_shown_by_the_computers_clock(read, monkeypatch):
    seconds = struct.pack(">2d", 1577790000, np.nan)
    column = integers(0x30E, 2) + seconds + pairs(**{"class": text(b"POSIXct", b"POSIXt")})
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "NZDT-13")
        time.tzset()
        table = read(frame(column, 2), "a.rds")
    time.tzset()
    assert shown(table) == {"a": ["2020-01-01 00:00:00", None]}


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="The zone cannot be set.")
def test_a_time_before_1970_has_the_offset_of_its_own_day(read, monkeypatch):
    if not Path("/usr/share/zoneinfo/America/New_York").exists():
        pytest.skip("The system has no table of zones.")
    days = ["1965-07-01 00:00:00", "1965-01-01 00:00:00", "1944-01-01 00:00:00"]
    seconds = [pd.Timestamp(day, tz="America/New_York").timestamp() for day in days]
    column = integers(0x30E, 3) + struct.pack(">3d", *seconds)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/New_York")
        time.tzset()
        table = read(frame(column + pairs(**{"class": text(b"POSIXct", b"POSIXt")}), 3), "a.rds")
    time.tzset()
    assert shown(table) == {"a": days}


@pytest.mark.parametrize("name", ["survey", "tibble", "table", "grouped$first"])
def test_a_workspace_with_code_and_models_gives_its_tables(name):
    assert shown(stb.read_table(SAVED / "workspace.RData", sheet=name)) == SURVEY


def test_a_workspace_with_one_table_needs_no_name():
    table = stb.read_table(SAVED / "helper.RData")
    assert table["elev"].round(2).tolist() == [-1.16, -0.39, 0.39, 1.16]
    assert table["rank"].tolist() == [4, 3, 2, 1] and table["day"].isna().tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("file", "name", "message"),
    [
        ("workspace.RData", None, "data frames 'survey', 'tibble' and 'table'. Name one"),
        ("workspace.RData", "spatial", r"SpatialPointsDataFrame.*st_as_sf"),
        ("model.rds", None, r"no data frame.*\(glm\)"),
        ("layers.rda", "curves", r"'shape'.*row 2.*CIRCULARSTRING"),
    ],
)
def test_what_is_no_table_is_named(file, name, message):
    with pytest.raises(stb.InputError, match=message):
        stb.read_table(SAVED / file, sheet=name)


def test_columns_with_no_counterpart_are_named():
    with pytest.warns(stb.StbayesWarning) as caught:
        table = stb.read_table(SAVED / "odd.rds")
    named = [str(each.message).split("'")[1] for each in caught]
    assert named == ["functions", "cube", "bits", "score", "day"]
    assert list(table) == ["site", "count", "score", "day"] and pd.isna(table["day"][1])
    with pytest.warns(stb.StbayesWarning, match="'small' is left out.*ascii"):
        assert list(stb.read_table(SAVED / "lossy.rds")) == ["run"]


@pytest.mark.parametrize(
    ("name", "epsg"),
    [("shapes", 3338), ("heights", None), ("old_epsg", 26906), ("old_proj", 32606)],
)
def test_sf_layers(name, epsg):
    layer = stb.read_table(SAVED / "layers.rda", layer=name)
    assert layer.geometry.name == "shape" and (layer.crs and layer.crs.to_epsg()) == epsg
    assert [each.wkt for each in layer.geometry] == [shapely.from_wkt(w).wkt for w in layer["wkt"]]


def test_measures_second_geometries_and_bare_outlines():
    measures, both, two, outline = (
        stb.read_table(SAVED / "layers.rda", layer=name)
        for name in ("measures", "both", "two", "outline")
    )
    assert measures.geometry.to_wkt().tolist() == ["POINT (1 2)", "LINESTRING (0 0, 9 0)"]
    assert both.geometry[0].wkt == "POINT Z (1 2 3)"
    assert (two.geometry.name, two.crs.to_epsg(), two["centre"].crs.to_epsg()) == (
        "cell",
        3338,
        4326,
    )
    assert outline.area.tolist() == [33] and outline.crs.to_epsg() == 3338
    points = stb.read_table(SAVED / "layer.rds")
    assert points.crs.to_epsg() == 32606 and points.geometry[3].wkt == "POINT (506000 7003000)"


def test_text_in_the_writers_own_encoding(read):
    column = text("Łoś".encode("cp1250"))
    assert read(frame(column, 1, b"CP1250"), "a.rds")["a"][0] == "Łoś"
    assert read(frame(column, 1), "a.rds", encoding="cp1250")["a"][0] == "Łoś"
    with pytest.warns(stb.StbayesWarning, match="encoding="):
        assert read(frame(text(b"\xe9t\xe9"), 1), "a.rds")["a"][0] == "été"
    with pytest.raises(stb.InputError, match="not in the encoding"):
        read(frame(column, 1), "a.rds", encoding="utf-8")


HARMFUL = {
    "a false length": (frame(integers(14, 2**31 - 1), 1), "ends too soon"),
    "a vast sequence": (
        frame(compact(b"compact_intseq", integers(14, 3) + struct.pack(">3d", 2e9, 1, 1)), 1),
        "limit",
    ),
    "too many rows": (frame(integers(13, 0), 2**30), "limit"),
    "too few values": (frame(integers(13, 1, 7), 2), "'a' has 1 rows"),
    "endless nesting": (frame(integers(19, 1) * 60_000, 1), "too many objects"),
    "a false reference": (frame(integers(0x9FF), 1), "lacks"),
}


@pytest.mark.parametrize("kind", HARMFUL)
def test_sizes_that_a_file_claims_are_not_believed(read, kind):
    with pytest.raises(stb.InputError, match=HARMFUL[kind][1]):
        read(HARMFUL[kind][0], "a.rds")


def test_a_file_that_unpacks_past_the_limit(read, monkeypatch):
    monkeypatch.setattr("stbayes.files.archives.SMALL", 10**5)
    with pytest.raises(stb.InputError, match=r"unpacks to.*limit"):
        read(gzip.compress(frame(integers(14, 10**5) + bytes(8 * 10**5), 10**5)), "a.rds")


@pytest.mark.parametrize("seed", range(20))
def test_a_random_table_comes_back_unchanged(tmp_path, seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 30)
    words = ["".join(rng.choice(list("aZ é鹿1.,\"'\\\n"), rng.integers(6))) for _ in range(count)]
    kinds = [
        pd.Series(rng.normal(size=count) * 10.0 ** rng.integers(-300, 300, count)),
        pd.Series(rng.integers(1 - 2**31, 2**31, count), dtype="Int32"),
        pd.Series(rng.random(count) < 0.5, dtype="boolean"),
        pd.Series(words, dtype=pd.StringDtype("python")),
        pd.Series(pd.Categorical(words, pd.Index(dict.fromkeys(words), dtype=object))),
    ]
    chosen = enumerate(rng.integers(len(kinds), size=rng.integers(1, 9)))
    table = pd.DataFrame({f"é {n}": kinds[k].mask(rng.random(count) < 0.2) for n, k in chosen})
    options = {
        "file_format": ["xdr", "ascii"][seed % 5 == 0],
        "compression": [None, "gzip", "bzip2", "xz"][seed % 4],
        "format_version": 2 + seed % 3 % 2,
    }
    if seed % 7 < 4:
        r_writing.write_rds(path := tmp_path / "a.rds", table, **options)
    else:
        r_writing.write_rda(path := tmp_path / "a.rda", {"a": table}, **options)
    assert shown(stb.read_table(path)) == shown(table)


def test_damaged_files_give_a_table_or_an_input_error(tmp_path):
    outcomes = set()
    for name, content, options in itertools.islice(fuzz.r_attempts(0), 150):
        (path := tmp_path / name).write_bytes(content)
        outcomes.add(fuzz.is_read(path, options))
    assert outcomes == {True, False}
