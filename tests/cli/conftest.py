"""An agency's files, and a quick way to run `stbayes total` on them."""

import json
import shlex

import pytest

from stbayes.cli import main
from tests.cli.agency import COUNTS, PLAIN, SITES, TRIALS


@pytest.fixture
def agency(capsys, tmp_path, monkeypatch):
    """Runs with further options, after writing any tables that are given as NAME.csv."""
    monkeypatch.chdir(tmp_path)

    def run(options="", start=PLAIN, status=0, **tables):
        for name, table in {"sites": SITES, "counts": COUNTS, "trials": TRIALS, **tables}.items():
            table.to_csv(f"{name}.csv", index=False)
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(f"{start} {options}"))
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return json.loads(out) if "--json" in options and not status else out, " ".join(err.split())

    return run
