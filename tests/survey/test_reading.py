import numpy as np
import pandas as pd
import pytest

import stbayes as stb

CLEAN = "site,x,count\nRivière,1.5,3\nb,-2.25,\nc,1000.0,0\n"
EXPECTED = pd.DataFrame(
    {"site": ["Rivière", "b", "c"], "x": [1.5, -2.25, 1000], "count": [3, np.nan, 0]}
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "survey.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return stb.read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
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
        (CLEAN.encode("cp1252"), "Line 2.*cp1252"),
        (b"PK\x03\x04\0\0", "not a text table"),
        ("", "needs a line of column names"),
        (CLEAN + "d,1\n", "line 5 has another number of fields"),
        (CLEAN + "d,1,2,3\n", "line 5 has another number of fields"),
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
