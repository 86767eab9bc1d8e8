"""A random table, written in each format and dialect, reads back unchanged."""

import bz2
import csv
import gzip
import io
import itertools
import lzma

import geopandas
import numpy as np
import pandas as pd
import pytest

from tests.files import writers

WORDS = ["low", "high ground", "forêt", "Лось", "鹿", "a,b", "c;d", 'the "big" one', "it's", "x|y"]


def random_table(seed):
    """Sites and a decimal coordinate, as any survey has, among random columns with gaps."""
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 30)
    makers = [
        lambda: rng.poisson(10.0 ** rng.integers(0, 6), size),
        lambda: rng.normal(0, 10.0 ** rng.integers(-6, 9), size),
        lambda: rng.choice(WORDS, size).astype(object),
        lambda: np.array([f"{n:04}" for n in rng.integers(0, 999, size)], object),
    ]
    columns = {"site": [f"U{n}" for n in rng.permutation(size)], "x": rng.uniform(-9e3, 9e3, size)}
    for number in range(rng.integers(0, 6)):
        values = pd.Series(makers[rng.integers(4)]())
        is_gap = (rng.random(size) < rng.choice([0, 0.5])) & (np.arange(size) != 1)
        columns[f"{rng.choice(['n', 'été', 'a b'])}_{number}"] = values.mask(is_gap)
    table = pd.DataFrame(columns).infer_objects()
    return table[rng.permutation(table.columns)]


def assert_same(table, expected, **options):
    pd.testing.assert_frame_equal(table, expected, **{"check_exact": True} | options)


def as_rows(table):
    return [list(table), *table.astype(object).where(table.notna(), None).values.tolist()]


DIALECTS = itertools.product(",;\t|", ".,", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])


@pytest.mark.parametrize(("number", "dialect"), list(enumerate(DIALECTS)))
def test_delimited_text(read, number, dialect, seeds=range(8)):
    for seed in seeds:
        table, rng = random_table([number, seed]), np.random.default_rng(seed)
        options = dict(zip(["sep", "decimal", "quoting"], dialect, strict=True))
        options |= {"lineterminator": rng.choice(["\n", "\r\n", "\r"])}
        text = table.to_csv(index=False, na_rep=str(rng.choice(["", "NA", "."])), **options)
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
        assert_same(read(text.encode(encoding)), table)


@pytest.mark.parametrize("separator", " \t,;")
@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("has_row_names", [True, False])
def test_write_table(read, separator, mark, has_row_names, seeds=range(6)):
    mark = "." if separator == "," else mark

    def written(cell):
        if isinstance(cell, str):
            return '"' + cell.replace('"', '\\"') + '"'
        return "NA" if cell is None else repr(cell).replace(".", mark)

    for seed in seeds:
        table = random_table([ord(separator), has_row_names, seed])
        rows = ([str(n)] * (n > 0 and has_row_names) + r for n, r in enumerate(as_rows(table)))
        text = "".join(separator.join(map(written, row)) + "\n" for row in rows)
        assert_same(read(text, "survey.txt"), table)


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "xlsb", "ods"])
def test_workbooks(read, suffix, seeds=range(8)):
    for seed in seeds:
        table = random_table([len(suffix), ord(suffix[-1]), seed])
        # A sheet has one type of number, and openpyxl writes 16 digits of it.
        content = getattr(writers, suffix)(as_rows(table))
        loosely = {"check_exact": False, "rtol": 1e-15, "atol": 0, "check_dtype": False}
        assert_same(read(content, f"survey.{suffix}"), table, **loosely)


@pytest.mark.parametrize("inner", ["csv", "xlsb"])
@pytest.mark.parametrize("outer", ["gz", "bz2", "xz", "zip"])
def test_containers(read, inner, outer, seeds=range(3)):
    packers = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
    pack = packers.get(outer, lambda content: writers.zipped({f"data/a.{inner}": content}))
    for seed in seeds:
        table = random_table([ord(outer[0]), seed])
        content = (
            writers.xlsb(as_rows(table)) if inner == "xlsb" else table.to_csv(index=False).encode()
        )
        assert_same(read(pack(content), f"a.{inner}.{outer}"), table, check_dtype=inner == "csv")


def with_points(table):
    return geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy(table.x, -table.x, crs=3338)
    )


@pytest.mark.parametrize("has_geometry", [True, False])
def test_parquet(read, has_geometry, seeds=range(5)):
    pytest.importorskip("pyarrow")
    for seed in seeds:
        table = with_points(random_table(seed)) if has_geometry else random_table(seed)
        table.to_parquet(file := io.BytesIO())
        back = read(file.getvalue(), "a.parquet")
        assert_same(back.where(back.notna()), table)


def test_shapefiles(read, tmp_path, seeds=range(4)):
    for seed in seeds:
        table = with_points(random_table(seed))
        table.to_file(tmp_path / "units.shp")
        files = {file.name: file.read_bytes() for file in tmp_path.glob("units.*")}
        loosely = {"check_exact": False, "rtol": 1e-12, "atol": 1e-14, "check_dtype": False}
        layer, fields = read(writers.zipped(files), "a.zip"), read(files["units.dbf"], "a.dbf")
        assert layer.crs == table.crs and layer.geom_equals(table).all()
        for back in (pd.DataFrame(layer.drop(columns="geometry")), fields):
            expected = pd.DataFrame(table.drop(columns="geometry"))
            assert_same(back.where(back.notna()), expected, **loosely)
