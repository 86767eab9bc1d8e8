"""Tables as R, spreadsheets and people lay them out."""

import numpy as np
import pandas as pd
import pytest

import stbayes as stb

HEAD = "site,x,y,stratum,count\n"
BODY = "A1,0,1,low ground,3\nA2,2,1,high,\nA3,4,3,low ground,0\nA4,6,3,high,12\n"
SITES = pd.DataFrame(
    {
        "site": ["A1", "A2", "A3", "A4"],
        "x": [0, 2, 4, 6],
        "y": [1, 1, 3, 3],
        "stratum": ["low ground", "high"] * 2,
        "count": [3, np.nan, 0, 12],
    }
)
WRITE_TABLE = """"site" "x" "y" "stratum" "count"
"1" "A1" 0 1 "low ground" 3
"2" "A2" 2 1 "high" NA
"3" "A3" 4 3 "low ground" 0
"4" "A4" 6 3 "high" 12
"""
same = pd.testing.assert_frame_equal


@pytest.mark.parametrize(
    "content",
    [
        WRITE_TABLE,
        WRITE_TABLE.replace(" ", ",").replace("low,", "low "),
        WRITE_TABLE.replace(" ", "\t").replace("low\t", "low ").replace('"', ""),
        WRITE_TABLE.replace(" ", "   ").replace("low   ", "low ").replace("\n", "  \r\n"),
        f"```csv\n{HEAD}{BODY}```\n",
        f"# Source: flights, 2022, east, west, all\n{HEAD}{BODY}",
        "".join(f'"{line}"\n' for line in (HEAD + BODY).splitlines()),
        f"site,place,,stratum,count\n,x,y,,\n{BODY}",
        f"Place,,,Seen,\n{HEAD}{BODY}\x1a",
    ],
)
def test_layouts_that_leave_no_doubt(read, content):
    same(read(content), SITES)


def test_row_names_that_are_not_the_numbering_are_kept(read):
    table = read('"x" "note"\n"north" 1,5 "5\\" of snow"\n"south" 2,25 "a, b"\n', "a.txt")
    assert table.to_dict("list") == {
        "row_names": ["north", "south"],
        "x": [1.5, 2.25],
        "note": ['5" of snow', "a, b"],
    }


def test_one_field_more_is_not_always_a_row_name(read):
    with pytest.warns(stb.StbayesWarning, match="one name fewer"):
        read("site\tcount\nA\t3\tcow\nB\t4\tbull\n")
    with pytest.raises(stb.InputError, match="another number of fields"):
        read("x,count\n7,5,3\n9,25,4\n")
    assert read("x,count\n1,3,\n2,4,\n").to_dict("list") == {"x": [1, 2], "count": [3, 4]}


def test_a_blank_name_does_not_make_the_first_row_a_header(read):
    assert list(read(",site,year,end\n1,A,2020,2021\n2,B,2021,2022\n")) == [
        "column_1",
        "site",
        "year",
        "end",
    ]
    assert len(read("site,,year,end\nA,low,2020,2021\nB,high,2021,2022\n")) == 2
    assert read('"","count"\n"1",3\n"2",4\n')["count"].tolist() == [3, 4]


def test_text_that_only_looks_like_another_dialect(read):
    assert read("site name\nUnit 1\nUnit 2\n")["site name"].tolist() == ["Unit 1", "Unit 2"]
    assert read('"folder","n"\n"C:\\a\\",1\n"C:\\b\\",2\n')["folder"][0] == "C:\\a\\"
    assert list(read("#,count\n1,3\n2,4\n")) == ["#", "count"]
    assert list(read("# x count\n1.5 3\n2.5 4\n", "a.txt")) == ["x", "count"]


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (
            f"{HEAD}{BODY}Total,,,,15\n\nCounts include calves.\n",
            "text on line 8.*totals on line 6",
        ),
        (f"{HEAD}{BODY}TOTAL:,12,8,,15\nMean,3,2,,5\n", "totals on lines 6 and 7"),
        (f"{HEAD}{BODY},,,Summe,14\n", "totals on line 6"),
        (f"{HEAD}{BODY},,,,15\n", "totals on line 6"),
        (f"{HEAD}{BODY}Total,15\n", "totals on line 6"),
        (f"{HEAD}{BODY}Total,12,8,All,15\n", "totals on line 6"),
        (f"{HEAD}{BODY}Total,,,both strata,15\n", "totals on line 6"),
        (f"{HEAD}{BODY}All sites,,,,15\n", "totals on line 6"),
        (f"{HEAD}Overall,12,8,all,15\n{BODY}", "totals on line 2"),
        (f"{HEAD}{BODY}Total,,,,15\nMean,,,,5\nSD,,,,6.2\nn,,,,3\n", "lines 6, 7, 8 and 9"),
        (f"{HEAD}All sites total,,,,15\n{BODY}", "totals on line 2"),
        (HEAD + BODY.replace("A3", "North Total,,,,3\nA3") + "Grand Total,,,,15", "lines 4 and 7"),
        (f"{HEAD}{BODY}* Flown twice,,,,\nObserver:,AB,,,\n", "text on lines 6 and 7"),
        (f"{HEAD}{BODY}Counts include calves, yearlings, and cows\n", "text on line 6"),
        (f"{HEAD}{BODY},,,,\nProvisional,,,,\n", "text on line 7"),
        (f"{HEAD},(km),km,,n\n{BODY}", "units on line 2"),
        (f"{HEAD}---,---,---,---,---\n{BODY}", "units on line 2"),
        (HEAD + BODY.replace("A3", f"\ufeff{HEAD}A3"), "repeated names on line 4"),
    ],
)
def test_what_is_not_data_is_passed_over_with_a_notice(read, content, notice):
    with pytest.warns(stb.StbayesWarning, match=notice):
        same(read(content), SITES)


@pytest.mark.parametrize(
    "content",
    [
        f"{HEAD}{BODY}A5,,,,\n",
        f"{HEAD}{BODY}\nA5,,,,\n",
        f"{HEAD}{BODY}Sum,8,5,high,15\n",
        f"{HEAD}{BODY}A5,12,8,,15\n",
        "site,x,remark,count\n1,1,,1\n2,2,,1\n3,3,all cows,2\n4,4,,0\n",
        f"{HEAD}{BODY}All Saints,8,5,high,7\nSE,9,9,high,\n",
        "site,class,count\nA,cows,2\nA,bulls,3\nA,All,5\nB,cows,1\nB,bulls,1\nB,All,2\n",
        "site,count\nElk,3\nBear,4\nUpper Moose Creek North,\n",
        "site,count\nElk,3\nBear,4\nMax,9\n",
        "site,count\nA1,-\nA2,4\nA3,5\n",
        "site,stratum\nElk,low\nBear,high\n\nUpper Moose Creek,low\n",
        "x,y,count\n0,0,3\n1,0,4\n0,1,2\n1,1,5\n2,2,\n",
        "x,y,count\n1,1,\n2,2,5\n3,3,\n6,6,\n",
        "site,class,count\n1,cows,2\n1,bulls,3\n1,Total,5\n2,cows,1\n2,bulls,1\n2,Total,2\n",
    ],
)
def test_rows_that_could_be_sites_are_kept(read, content):
    assert len(read(content)) == len(content.split("\n")) - content.count("\n\n") - 2


def test_each_stratums_total_is_passed_over(read):
    content = "site,stratum,count\nA,lo,3\nB,lo,5\nTotal,lo,8\nC,hi,1\nD,hi,6\nTotal,hi,7\n"
    with pytest.warns(stb.StbayesWarning, match="totals on lines 4 and 7"):
        assert read(content)["count"].tolist() == [3, 5, 1, 6]


def test_totals_that_may_be_a_class_are_kept_with_a_warning(read):
    content = "site,year,count\nA,2021,3\nB,2021,5\nTotal,2021,8\nA,2022,1\nB,2022,6\nTotal,2022,7"
    with pytest.warns(stb.StbayesWarning, match="Line 4 and 7 .* counted twice"):
        assert len(read(content)) == 6


def test_a_total_that_does_not_add_up_is_kept_with_a_warning(read):
    with pytest.warns(stb.StbayesWarning, match="Line 4 .* not the sum"):
        assert len(read("site,count\nA,3\nB,4\nTotal,9\n")) == 3


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (['"1,234.5"', "7"], [1234.5, 7]),
        (['"1,234,567"', '"12,34,567"'], [1234567, 1234567]),
        (['"1.234,5"', '"2,25"'], [1234.5, 2.25]),
        (['"1\u00a0234,5"', '"1 000"'], [1234.5, 1000]),
        (["1'234.5", "\u22123"], [1234.5, -3]),
        (["１２．５", "1e3"], [12.5, 1000]),
    ],
)
def test_numbers_as_they_are_displayed(read, cells, numbers):
    assert read("site,n\nA,{}\nB,{}\n".format(*cells))["n"].tolist() == numbers


def test_numbers_that_rest_on_a_reading_say_so(read):
    with pytest.warns(stb.StbayesWarning, match="'1,096' in column 'n' on line 2 is read as 1096"):
        assert read('x,n\n1.5,"1,096"\n2.5,8\n')["n"].tolist() == [1096, 8]
    with pytest.warns(stb.StbayesWarning, match="'2.014' in column 'year' .* read as 2014"):
        table = read("x;year;lat\n1,5;2.014;61.125\n2,5;2.015;61.250\n")
    assert table["year"].tolist() == [2014, 2015] and table["lat"][0] == "61.125"
    for negative in ("(3.25)", "3.25-"):
        with pytest.warns(stb.StbayesWarning, match="read as -3.25"):
            assert read(f"n,y\n1,{negative}\n2,4.5\n")["y"].tolist() == [-3.25, 4.5]
    with pytest.warns(stb.StbayesWarning, match="'7%' .* read as 0.07"):
        cover = read("n,cover\n" + "".join(f"1,{n}%\n" for n in range(7, 17)))["cover"]
    assert cover.tolist() == [n / 100 for n in range(7, 17)]
    assert read('site,n\nA,"1,096"\nB,8\n', decimal=".")["n"].tolist() == [1096, 8]


@pytest.mark.parametrize("cells", [["(3)", "4"], ["3-", "4"], ["25%", "50%"], ["1-2", "3"]])
def test_what_may_not_be_a_number_stays_text(read, cells):
    assert read("x,n\n1.5,{}\n2,{}\n".format(*cells))["n"].tolist() == cells


def test_levels_that_differ_invisibly_are_one(read):
    table = read("n,stratum\n1,low\n2,ｌｏｗ\n3,low\u200b\n4,（高）\n")
    assert table["stratum"].tolist() == ["low", "low", "low", "（高）"]


def test_a_formula_error_that_was_saved_as_text(read):
    content = HEAD + BODY.replace("high,\n", "high,#DIV/0!\n")
    with pytest.warns(stb.StbayesWarning, match="'count' .* error '#DIV/0!' on line 3"):
        same(read(content), SITES)
    same(read(content, missing="#DIV/0!"), SITES)


CODED = "site,x,count\nA1,99,3\nA2,2,ND\nA3,4,0\nA4,6,-\nA5,8,99.0\n"


def test_missing_codes(read):
    table = read(CODED, missing=["nd", "-", 99])
    np.testing.assert_equal(
        table[["x", "count"]].T.values, [[np.nan, 2, 4, 6, 8], [3, np.nan, 0, np.nan, np.nan]]
    )
    table = read(CODED, missing={"Count": ["ND", "-", "99"]})
    assert table["x"][0] == 99 and table["count"].count() == 2
    with pytest.raises(stb.InputError, match=r"no column 'cont' for missing=.*mean 'count'"):
        read(CODED, missing={"cont": 99})
    with pytest.raises(stb.InputError, match="missing must be text or numbers"):
        read(CODED, missing=True)


WIDE = "site,x,y,{}\nA1,0,1,3,,4\nA2,2,1,,7,\nA3,4,3,0,0,\nA4,6,3,12,,9\n"
COUNTS = [3, np.nan, 0, 12, np.nan, 7, 0, np.nan, 4, np.nan, np.nan, 9]


@pytest.mark.parametrize(
    "names",
    [
        "2022,2023,2024",
        "X2022,X2023,X2024",
        "count_2022,Count 2023,count.2024",
        "Moose,,\n,,,2022,2023,2024",
    ],
)
def test_a_column_for_each_year(read, names):
    expected = pd.concat([SITES[["site", "x", "y"]].assign(year=y) for y in (2022, 2023, 2024)])
    expected = expected.reset_index(drop=True).assign(count=COUNTS)
    same(read(WIDE.format(names), wide=True), expected)
    same(read(WIDE.format(names), wide="moose"), expected.rename(columns={"count": "moose"}))


def test_several_things_for_each_year(read):
    content = "site,cover_2011,bulls_2022,cows_2022,bulls_2023,cows_2023\nA,40,1,2,3,ND\n"
    table = read(content, wide=True, missing={"cows": "ND"}).fillna(-1)
    assert table.to_dict("list") == {
        "site": ["A", "A"],
        "cover_2011": [40, 40],
        "year": [2022, 2023],
        "bulls": [1, 3],
        "cows": [2, -1],
    }
    table = read("site,2022,,2023,\n,bulls,cows,bulls,cows\nA,1,2,3,4\n", wide=True)
    assert table[["bulls", "cows"]].values.tolist() == [[1, 2], [3, 4]]
    table = read("site,X2022.11.30,X2021.12.01\nA,1,2\n", wide=True)
    assert table[["date", "count"]].values.tolist() == [["2021-12-01", 2], ["2022-11-30", 1]]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("a,b,c", "needs columns named like"),
        ("year,2022,2023", "also one named 'year'"),
        ("2022,X2022,2023", "are for 2022"),
    ],
)
def test_years_that_cannot_be_stacked(read, names, message):
    with pytest.raises(stb.InputError, match=message):
        read(WIDE.format(names), wide=True)


@pytest.mark.parametrize(
    ("content", "option"), [(CODED, "missing="), (WIDE.format("2022,2023,2024"), "wide=")]
)
def test_without_its_option_the_error_names_it(read, content, option):
    with pytest.raises(stb.InputError, match=option):
        stb.design_total(read(content), "count")


@pytest.mark.parametrize(
    "names",
    ["2020,2021*,2022", "2020,2021/22,2023", "X2020,X2021.1,X2021", "cow2020,cows2021,cow2022"],
)
def test_a_year_that_is_named_unlike_the_others_is_not_lost_in_silence(read, names):
    with pytest.warns(stb.StbayesWarning, match="is not named quite like") as caught:
        read(WIDE.format(names), wide=True)
    assert str(caught[0].message).startswith(f"'{names.split(',')[1]}'")


def test_the_missing_values_of_arcgis_and_of_excel_in_other_languages(read):
    table = read("site,count\nA,<Null>\nB,#NV\nC,#N/D\nD,#N/B\nE,2\n")
    assert table["count"].fillna(-1).tolist() == [-1, -1, -1, -1, 2]


def test_squares_of_a_grid_are_not_powers_of_ten(read):
    table = read("square,a,b\n37E5,1E3,15E+2\n38E4,2E4,25E+2\n")
    assert table.iloc[0].tolist() == ["37E5", 1000, 1500]
