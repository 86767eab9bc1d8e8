import io
import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest

import stbayes as stb
from tests.files import writers
from tests.files.writers import SAVED

ROWS = [["site", "count"], ["A", 3], ["B", 4], ["C", 5]]


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "xlsb", "ods"])
@pytest.mark.parametrize("name", ["survey.{}", "renamed.xls", "renamed.csv"])
def test_files_that_other_programs_saved(read, suffix, name):
    """They have a title, merged cells, errors, #N/A, and a sheet of notes with its own error."""
    with pytest.warns(stb.StbayesWarning, match="no result in cell E5 and E8, which") as heard:
        table = read((SAVED / f"survey.{suffix}").read_bytes(), name.format(suffix))
    expected = {
        "site": ["Rivière", "B", "C", "D", "E"],
        "stratum": ["low", "low", "high", "high", "high"],
        "flown": [f"2022-11-{day}" for day in range(14, 19)],
        "x": [1.5, -2.25, 1000, 4, 5],
        "count": [3, np.nan, np.nan, 12, np.nan],
    }
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))
    assert len(heard) == 1


def test_a_formula_error_as_excel_stores_it_in_xlsb(read):
    with pytest.warns(stb.StbayesWarning, match="in cell B5, which"):
        table = read(writers.xlsb([*ROWS, ["D", b"\x07"], ["E", b"\x2a"]]), "a.xlsb")
    np.testing.assert_equal(table["count"].values, [3, 4, 5, np.nan, np.nan])


def test_an_error_that_an_ods_file_stores_as_zero(read):
    def as_zero(content):
        error = b'office:value-type="string" office:string-value="" calcext:value-type="error"'
        return content.replace(error, b'office:value-type="float" office:value="0"')

    with pytest.warns(stb.StbayesWarning, match="cell E5 and E8"):
        table = read(writers.with_member(SAVED / "survey.ods", "content.xml", as_zero), "a.ods")
    assert table["count"].dropna().tolist() == [3, 12]


def book_of(rows):
    return openpyxl.load_workbook(io.BytesIO(writers.xlsx(rows)))


def test_a_merged_year_is_repeated_and_a_merged_count_is_not(read):
    book = book_of([["site", "year", "count"], ["A", 2022, 3], ["B"], ["C", 2023, 5]])
    book.active.merge_cells("B2:B3")
    book.active.merge_cells("C2:C3")
    with pytest.warns(stb.StbayesWarning, match="one number in the merged cells C2:C3"):
        table = read(writers.saved(book), "a.xlsx")
    assert table["year"].tolist() == [2022, 2022, 2023] and table["count"].sum() == 8


def test_a_hidden_sheet_is_read_only_by_name(read):
    book = book_of(ROWS)
    old = book.copy_worksheet(book.active)
    old.title, old.sheet_state, old["B2"] = "old", "hidden", 30
    with pytest.warns(stb.StbayesWarning, match="not the hidden 'old'"):
        assert read(writers.saved(book), "a.xlsx")["count"][0] == 3
    assert read(writers.saved(book), "a.xlsx", sheet="old")["count"][0] == 30


def test_text_among_numbers_that_could_be_a_thousand(read):
    content = writers.xlsx([*ROWS, ["D", "1.096"]])
    with pytest.raises(stb.InputError, match=r"'1\.096' in column 'count' on line 5 could be"):
        read(content, "a.xlsx")
    assert read(content, "a.xlsx", decimal=",")["count"].tolist() == [3, 4, 5, 1096]


def test_text_in_a_workbooks_clothes(read):
    expected = {"site": ["A", "B"], "count": [3.5, 4]}
    in_one_column = writers.xlsx([["site;count"], ["A;3,5"], ["B;4"]])
    assert read(in_one_column, "a.xlsx").to_dict("list") == expected
    assert read("site\tcount\nA\t3.5\nB\t4\n", "a.xls").to_dict("list") == expected
    with pytest.raises(stb.InputError, match="web page"):
        read("<html><table><tr><td>site</td></tr>\n<tr><td>A</td></tr></table>", "a.xls")


def test_a_stray_cell_far_away_is_refused_before_it_fills_the_memory(read):
    book = book_of(ROWS)
    book.active["XFD1048576"] = 1
    with pytest.raises(stb.InputError, match="reaches to cell XFD1048576"):
        read(writers.saved(book), "a.xlsx")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"<table:table-row ", b'<table:table-row table:number-rows-repeated="900000" '),
        (b"Moose survey", b'<text:s text:c="2000000000"/>'),
    ],
)
def test_repeats_in_an_ods_file_are_bounded(read, old, new):
    content = writers.with_member(
        SAVED / "survey.ods", "content.xml", lambda xml: xml.replace(old, new, 1)
    )
    with pytest.raises(stb.InputError, match="limit"):
        read(content, "a.ods")


def test_an_xls_file_whose_sectors_form_a_circle(read):
    content = bytearray((SAVED / "survey.xls").read_bytes())
    (sector,) = struct.unpack_from("<I", content, 60)  # of the table of short sectors
    struct.pack_into("<I", content, 512 * (sector + 1) + 4 * 3, 1)
    with pytest.raises(stb.InputError, match="form a circle"):
        read(bytes(content), "a.xls")
