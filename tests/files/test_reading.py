import json

import geopandas
import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from tests import r_writing

CLEAN = "site,x,count\nRivière,1.5,3\nb,-2.25,\nc,1000.0,0\n"
EXPECTED = pd.DataFrame(
    {"site": ["Rivière", "b", "c"], "x": [1.5, -2.25, 1000], "count": [3, np.nan, 0]}
)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"\ufeff{CLEAN}".encode("utf-16-be"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n\n"),
        "Moose survey,,\n\n" + CLEAN,
        *(CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "N/A", ".", '""')),
    ],
)
def test_files_as_people_save_them(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


def test_options_settle_what_is_in_doubt(read):
    pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252"), encoding="cp1252"), EXPECTED)
    assert read("a;b\n1,234;2\n", decimal=",")["a"][0] == 1.234


def test_text_is_not_retyped(read):
    table = read("code,count\n007,12?\n7,3\n")
    assert table.to_dict("list") == {"code": ["007", "7"], "count": ["12?", "3"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\0\0", "cannot be unpacked"),
        ("", "needs a line of column names"),
        (CLEAN + "d,1\n", "line 5 has another number of fields"),
        (CLEAN + "d,1,2,3\n", "line 5 has another number of fields"),
        ('x,n,note\n1,3,"big bull\n2,5,\n3,,\n', "quotation mark on line 2"),
        ("x\tn\n1\t1.234\n2\t987\n", "'1.234' in column 'n'"),
        ("n;by\n1,234;1,2\n987;3\n", "'1,234' in column 'n'"),
        ("a,a\n1,2\n", "several columns named 'a'"),
        ('a,b\n"1,234",2\n', "'1,234' in column 'a' on line 2"),
    ],
)
def test_what_cannot_be_read_is_refused(read, content, message):
    with pytest.raises(stb.InputError, match=message):
        read(content)


def test_a_missing_file(tmp_path):
    with pytest.raises(stb.InputError, match="Cannot read"):
        stb.read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize("word", ["Rivière", "Ñandú", "Sør", "km²", "l’eau"])
def test_windows_1252_is_read_with_a_notice(read, word):
    with pytest.warns(stb.StbayesWarning, match="read as cp1252.*encoding="):
        assert read(CLEAN.replace("Rivière", word).encode("cp1252"))["site"][0] == word


def test_another_code_page_is_named(read):
    content = CLEAN.replace("Rivière", "Лось").encode("cp1251")
    assert read(content, encoding="cp1251")["site"][0] == "Лось"
    for wrong in ("utf-8", "cp99"):
        with pytest.raises(stb.InputError, match=f"cannot be read as {wrong} text"):
            read(content, encoding=wrong)


@pytest.mark.parametrize("notes", ["Elk survey\nObserver,AB\n\n", "Survey:,Elk,Year:,2020\n"])
def test_notes_above_the_header(read, notes):
    table = read(notes + "site,x,y,count\na,1,2,3\nb,4,5,\nc,6,7,8\n")
    assert list(table) == ["site", "x", "y", "count"] and len(table) == 3


def test_workbooks(tmp_path):
    path, typed = tmp_path / "survey.xlsx", EXPECTED.assign(count=[3, "N/A", "0"])
    with pd.ExcelWriter(path) as book:
        typed.to_excel(book, sheet_name="2024", index=False, startrow=2, startcol=1)
        book.sheets["2024"]["A1"] = "Moose survey"
        pd.DataFrame().to_excel(book, sheet_name="empty")
    pd.testing.assert_frame_equal(stb.read_table(path), EXPECTED)

    with pd.ExcelWriter(path, mode="a") as book:
        other = pd.DataFrame({"a": [1.234, "2,5"], "day": pd.to_datetime(["2020-01-02"] * 2)})
        other.to_excel(book, sheet_name="2025", index=False)
    with pytest.raises(stb.InputError, match=r"sheets '2024' and '2025'.*sheet="):
        stb.read_table(path)
    assert stb.read_table(path, sheet="2025").to_dict("list") == {
        "a": [1.234, 2.5],
        "day": ["2020-01-02"] * 2,
    }


def test_r_data(tmp_path):
    r_writing.write_rds(tmp_path / "one.rds", EXPECTED)
    r_writing.write_rda(tmp_path / "two.rda", {"sites": EXPECTED[["x"]], "counts": EXPECTED})
    for table in (
        stb.read_table(tmp_path / "one.rds"),
        stb.read_table(tmp_path / "two.rda", sheet="counts"),
    ):
        pd.testing.assert_frame_equal(table, EXPECTED, check_dtype=False)
    with pytest.raises(stb.InputError, match="data frames 'sites' and 'counts'"):
        stb.read_table(tmp_path / "two.rda")


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_gis_files(tmp_path, suffix):
    points = geopandas.points_from_xy([1, 2, 3], [4, 5, 6], crs=4326)
    saved = geopandas.GeoDataFrame(EXPECTED.assign(count=["3", "NA", "0"]), geometry=points)
    saved.to_file(path := tmp_path / f"survey.{suffix}")
    table = stb.read_table(path)
    assert table.crs == saved.crs and table.geom_equals(saved).all()
    pd.testing.assert_frame_equal(pd.DataFrame(table[list(EXPECTED)]), EXPECTED, check_dtype=False)


def geojson(*types):
    point = {"type": "Point", "coordinates": [1, 2]}
    features = [{"type": t, "properties": {"zone": "élevé"}, "geometry": point} for t in types]
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)


@pytest.mark.parametrize(("saved", "told"), [("utf-8-sig", None), ("utf-16", None), ("cp850",) * 2])
def test_geojson_in_other_encodings(tmp_path, saved, told):
    (path := tmp_path / "sites.geojson").write_text(geojson("Feature"), saved)
    assert list(stb.read_table(path, encoding=told)["zone"]) == ["élevé"]


@pytest.mark.parametrize("corner", ['"2"', "null"])
def test_a_ring_with_a_bad_coordinate_is_not_dropped(tmp_path, corner):
    rings = f"[[[0,0],[9,0],[9,9],[0,0]], [[3,1],[{corner},1],[3,2],[3,1]]]"
    (path := tmp_path / "edge.geojson").write_text(f'{{"type":"Polygon","coordinates":{rings}}}')
    with pytest.raises(stb.InputError, match="coordinates of feature 1 are not all numbers"):
        stb.read_table(path)


def test_a_malformed_feature_is_not_dropped(tmp_path):
    (path := tmp_path / "sites.geojson").write_text(geojson("Feature", "FEATURE"), "utf-8")
    with pytest.raises(stb.InputError, match="the type of feature 2 is not"):
        stb.read_table(path)


def test_rs_missing_value_is_an_ordinary_nan(tmp_path):
    counts = np.append(np.arange(40.0), np.array([0x7FF00000000007A2] * 40, "u8").view(float))
    r_writing.write_rds(tmp_path / "a.rds", table := pd.DataFrame({"count": counts}))
    assert np.nanmin(stb.read_table(tmp_path / "a.rds")["count"].to_numpy() * 2) == 0
    totals = [stb.design_total(each, "count") for each in (table, table.where(table.notna()))]
    assert totals[0].equals(totals[1])


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "rda", "rds", "shp", "gpkg", "geojson"])
def test_a_file_that_is_not_what_its_name_says(tmp_path, suffix):
    (path := tmp_path / f"survey.{suffix}").write_text(CLEAN)
    with pytest.raises(stb.InputError, match=f"survey.{suffix}"):
        stb.read_table(path)


@pytest.mark.parametrize(
    ("limit", "unit"), [("MOST_BYTES", "bytes"), ("MOST_ROWS", "rows"), ("MOST_COLUMNS", "columns")]
)
def test_limits(read, monkeypatch, limit, unit):
    monkeypatch.setattr(f"stbayes.tables.limits.{limit}", 2)
    with pytest.raises(stb.InputError, match=f"{unit} or more, and the limit is 2"):
        read(CLEAN)


def test_a_formula_error_in_a_workbook_draws_a_warning(tmp_path):
    EXPECTED.assign(count=["#DIV/0!", "#N/A", "=1+1"]).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.warns(stb.StbayesWarning, match="no result in cell C2 and C4, which"):
        stb.read_table(tmp_path / "a.xlsx")


def test_unnamed_columns_and_notes_over_two_lines(read):
    table = read('x,y,count,,\n1,1,3,a,b\n2,1,4,c,"cow,\nand calf"\n3,1,5,e,f')
    assert table["count"].tolist() == [3, 4, 5] and table["column_5"][1] == "cow,\nand calf"


def test_spellings_merge_in_r_text_and_factors(tmp_path):
    text = pd.Series(["High", "HIGH", "High"], dtype="string")
    r_writing.write_rds(
        tmp_path / "a.rds", pd.DataFrame({"a": text, "b": text.astype(object).astype("category")})
    )
    assert (stb.read_table(tmp_path / "a.rds", merge_spellings=True).astype(str) == "High").all(
        axis=None
    )


def test_a_geodatabase_is_named_as_a_folder(tmp_path):
    (tmp_path / "survey.gdb").mkdir()
    with pytest.raises(stb.InputError, match=r"it is a folder.*GeoPackage"):
        stb.read_table(tmp_path / "survey.gdb")


@pytest.mark.parametrize(
    "pasted", ["<b>low</b>&nbsp;", "**low**", "\x1b[32mlow\x1b[0m", '"low\nfog"', '"low\tfog"']
)
def test_a_level_pasted_with_its_markup_is_another_spelling(read, pasted):
    table = read(f"x,stratum\n1,{pasted}\n2,low\n3,low\n4,**\n5,****\n", merge_spellings=True)
    assert table["stratum"].tolist() == ["low", "low", "low", "**", "****"]


def test_levels_that_only_share_a_first_line_stay_apart(read):
    table = read('x,zone\n1,"A\nnorth"\n2,"A\nsouth"\n3,B\n', merge_spellings=True)
    assert table["zone"].nunique() == 3
