"""Spellings that are merged, durations in workbooks, and options that do not suit a file."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import stbayes as stb
from tests import r_writing
from tests.files import writers

ROWS = [["x", "n"], [1, 2], [3, 4]]
CSV = b"x,n\n1,2\n3,4\n"
POINT = b'{"type": "Point", "coordinates": [1, 2]}'


def zipped(name, content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return stream.getvalue()


def column(levels):
    return "x,zone\n" + "".join(f"{i},{level}\n" for i, level in enumerate(levels))


@pytest.mark.parametrize(
    ("name", "content", "option"),
    [
        ("a.csv", CSV, {"sheet": "counts"}),
        ("a.csv", CSV, {"layer": "counts"}),
        ("a.csv.gz", gzip.compress(CSV), {"sheet": "counts"}),
        ("a.zip", zipped("a.csv", CSV), {"sheet": "other"}),
        ("a.xls", CSV.replace(b",", b"\t"), {"sheet": "counts"}),
        ("a.xls", writers.xls(ROWS), {"encoding": "cp1252"}),
        ("a.geojson", POINT, {"layer": "sites"}),
        ("a.parquet", b"PAR1", {"encoding": "cp1252"}),
        ("a.parquet", b"PAR1", {"decimal": ","}),
        ("a.dbf", b"3", {"sheet": "a"}),
        ("a.rds", b"X", {"decimal": ","}),
    ],
    ids=lambda each: "" if isinstance(each, bytes) else str(each),
)
def test_an_option_with_no_effect_is_refused(read, name, content, option):
    with pytest.raises(stb.InputError, match=f"{name}.* {next(iter(option))}= .*would have no"):
        read(content, name, **option)


def test_options_that_apply_are_taken(read):
    assert read(zipped("a.csv", CSV), "a.zip", sheet="a.csv", encoding="cp1252").shape == (2, 2)
    assert read(zipped("a.xls", writers.xls(ROWS)), "a.zip", sheet="counts").shape == (2, 2)
    with pytest.raises(stb.InputError, match="Give one"):
        read(writers.xls(ROWS), "a.xls", sheet="counts", layer="other")


def test_words_become_one_level_with_a_notice(read):
    text = column(["Low", "low", "LOW ", "low", "", "high"])
    with pytest.warns(stb.StbayesWarning, match="'zone', 'Low' as 'low' and 'LOW' as 'low'") as w:
        assert read(text)["zone"].fillna("").tolist() == [*["low"] * 4, "", "high"]
    assert w[0].filename.endswith("conftest.py")
    assert read(text, merge_spellings="never")["zone"].nunique() == 4
    with pytest.raises(stb.InputError, match="True, False or 'never'"):
        read(text, merge_spellings="no")


@pytest.mark.parametrize(
    "levels", [["a", "A"], ["ab1", "AB1"], ["fog", "Fog", *(f"remark {i}" for i in range(50))]]
)
def test_codes_and_remarks_are_merged_only_on_request(read, levels):
    assert read(column(levels))["zone"].tolist() == levels
    assert read(column(levels), merge_spellings=True)["zone"][1] == levels[0]


def test_a_merged_factor_keeps_its_order(tmp_path):
    zone = pd.Categorical(["Low", "high", "low", "low"], ["Low", "high", "low"])
    r_writing.write_rds(tmp_path / "a.rds", pd.DataFrame({"zone": zone}))
    with pytest.warns(stb.StbayesWarning, match="'Low' as 'low'"):
        zone = stb.read_table(tmp_path / "a.rds")["zone"]
    assert list(zone.cat.categories) == ["low", "high"] and zone.cat.codes.tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("style", ["[h]:mm:ss", "[hh]:mm", "[mm]:ss", "[Red][h]:mm", "[h]"])
def test_a_duration_is_the_same_in_xls_and_xlsx(read, style):
    hours = np.array([0.25, 24, 26.5, 2000])
    old, new = xlwt.Workbook(), openpyxl.Workbook()
    sheet = old.add_sheet("counts")
    sheet.write(0, 0, "flown")
    new.active.append(["flown"])
    for row, days in enumerate((hours / 24).tolist(), 1):
        sheet.write(row, 0, days, xlwt.easyxf(num_format_str=style))
        new.active.cell(row + 1, 1, days).number_format = style
    found = read(writers.saved(old), "a.xls")
    assert found.equals(read(writers.saved(new), "a.xlsx"))
    assert (pd.to_timedelta(found["flown"]).dt.total_seconds() / 3600).tolist() == hours.tolist()
