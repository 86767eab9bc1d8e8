"""The options for reading files give the clean file's total."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.agency import COUNTS, JOIN, MODEL, SITES, WHOLE, assert_same, fit, merged

PLACE = "--x x --y y --time year --json"
BY_YEAR = COUNTS.pivot(index="unit", columns="year", values="count").reset_index()


@pytest.fixture(scope="module")
def clean():
    return fit().total()


def test_missing_codes(agency, clean):
    whole = merged().astype({"count": object})
    blank = whole.index[whole["count"].isna()]
    whole.loc[blank, "count"] = [["ND", "-", 1000][n % 3] for n in range(len(blank))]
    assert "--missing" in agency("", WHOLE, 2, whole=whole)[1]
    options = "--missing ND --missing - --missing count=1000 --json"
    assert_same(agency(options, WHOLE, whole=whole)[0], clean)
    assert "no column 'cont'" in agency("--missing cont=1000", WHOLE, 2, whole=merged())[1]


def test_a_column_for_each_year(agency, clean):
    whole = SITES.merge(BY_YEAR, how="left")
    assert "--wide" in agency("", WHOLE, 2, whole=whole)[1]
    assert "--wide" in agency(PLACE, JOIN, 2, counts=BY_YEAR)[1]
    assert_same(agency("--wide --json", WHOLE, whole=whole)[0], clean)
    counts = whole.drop(columns=["x", "y", "stratum"])
    records, _ = agency(f"--wide --forecast 2022 {PLACE}", JOIN, counts=counts)
    assert_same(records[:3], clean)


def test_errors_in_a_wide_table_name_its_lines(agency):
    whole = SITES.merge(BY_YEAR, how="left").astype({2019: object})
    whole.loc[4, 2019] = "12?"
    assert "'12?' on line 6 of 'whole.csv'" in agency("--wide", WHOLE, 2, whole=whole)[1]


def test_packed_files_with_a_total_and_a_footnote(agency, clean):
    foot = f"Total,,{COUNTS['count'].sum()},,,\n\nCounts include calves.\n"
    Path("flown.csv").write_text(COUNTS.to_csv(index=False) + foot)
    SITES.to_csv("units.csv.gz", index=False)
    records, err = agency(PLACE, f"total flown.csv --sites units.csv.gz --site unit {MODEL}")
    assert_same(records, clean)
    assert "the totals on line 44" in err and "the totals on line 44" in records[0]["warning"]


def test_a_plain_csv_imports_no_other_reader(tmp_path):
    SITES.to_csv(path := tmp_path / "a.csv", index=False)
    others = [
        "xlrd",
        "python_calamine",
        "pyogrio",
        "rdata",
        "stbayes.files.archives",
    ]
    code = f"import sys, stbayes; stbayes.read_table({str(path)!r}); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not set(others) & set(loaded.stdout.split())
