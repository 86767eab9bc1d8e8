import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from stbayes.datasets import download
from tests import r_writing

NAME = "moose_14_20.rda"
INVENTED = pd.DataFrame(
    {"totalmoosena": [3.0, None], "xcoords": [1.5, 2], "ycoords": 0.5, "Surveyyear": 2020.0}
).assign(newstrat="LOW", strat_origin="HIGH")


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback that has an invented file in the moose data's place."""
    served = tmp_path / "served" / download._ORIGINS["moose"] / NAME
    served.parent.mkdir(parents=True)
    r_writing.write_rda(served, {"moose_14_20": INVENTED})
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setitem(download.SHA256, NAME, hashlib.sha256(served.read_bytes()).hexdigest())
        monkeypatch.setenv("STBAYES_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("STBAYES_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("STBAYES_DATA", raising=False)
        yield server, served
        server.shutdown()


def test_it_downloads_once_and_says_what_to_do_offline(mirror, tmp_path):
    server, _ = mirror
    first = stb.datasets.moose()
    assert first["count"][0] == 3 and "Alaska" in first.attrs["credit"]
    server.shutdown()
    server.server_close()
    pd.testing.assert_frame_equal(stb.datasets.moose(), first)
    (tmp_path / "cache" / NAME).write_bytes(b"damaged")
    with pytest.raises(stb.InputError, match=r"offline.*STBAYES_DATA"):
        stb.datasets.moose()


def test_a_wrong_file_is_not_kept(mirror, tmp_path, monkeypatch):
    mirror[1].write_bytes(b"something else")
    with pytest.raises(stb.InputError, match="wrong checksum"):
        stb.datasets.moose()
    assert not list((tmp_path / "cache").iterdir())
    monkeypatch.setenv("STBAYES_DATA", str(mirror[1].parent))
    with pytest.raises(stb.InputError, match="not the original"):
        stb.datasets.moose()


def test_the_real_surveys(moose, oregon):
    tidy = stb.datasets.moose()
    assert tidy["count"].equals(moose["totalmoosena"]) and tidy["site"].nunique() == 381
    assert stb.datasets.oregon()["temperature"].tolist() == oregon["TMAX"].tolist()
    plots, boundary = stb.datasets.seals()
    assert plots["count"].sum() == 1002 and "Alaska" in boundary.crs.name


def test_the_cod_match_their_plain_copies(data_folder):
    tows, grid = stb.datasets.cod(), stb.datasets.cod_grid()
    assert list(tows) == ["year", "x", "y", "depth", "density"]
    assert list(grid) == ["x", "y", "depth", "area"] and "Canada" in grid.attrs["credit"]
    np.testing.assert_allclose(tows, pd.read_csv(data_folder / "trawl/pcod.csv"))
    np.testing.assert_allclose(grid, pd.read_csv(data_folder / "trawl/qcs_grid.csv").assign(area=4))


def test_the_cod_come_from_their_origins_own_folder(mirror, tmp_path, monkeypatch):
    served = tmp_path / "served" / download._ORIGINS["trawl"] / "qcs_grid.rda"
    served.parent.mkdir(parents=True)
    r_writing.write_rda(served, {"qcs_grid": pd.DataFrame({"X": [1.0], "Y": 2.0, "depth": 3.0})})
    checksum = hashlib.sha256(served.read_bytes()).hexdigest()
    monkeypatch.setitem(download.SHA256, "trawl/qcs_grid.rda", checksum)
    assert stb.datasets.cod_grid().to_numpy().tolist() == [[1, 2, 3, 4]]
    assert (tmp_path / "cache/trawl/qcs_grid.rda").is_file()


def test_the_invented_trawl_survey():
    tows, grid = stb.datasets.simulated_trawl_survey()
    assert tows.groupby("year").size().tolist() == [120] * 4 and tows["vessel"].nunique() == 5
    assert 0.33 < (tows["catch"] == 0).mean() < 0.47
    np.testing.assert_allclose(tows["density"] * tows["swept"], tows["catch"])
    assert len(grid) == 400 and grid["area"].sum() == 100**2
    assert tows.equals(stb.datasets.simulated_trawl_survey(0)[0])
    assert not tows.equals(stb.datasets.simulated_trawl_survey(1)[0])


def test_folders_may_start_at_home(mirror, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("STBAYES_CACHE", "~/c")
    assert download.fetch(NAME) == tmp_path / "c" / NAME and len(stb.datasets.moose()) == 2
    monkeypatch.setenv("STBAYES_DATA", "~/c")
    assert download.fetch(NAME) == tmp_path / "c" / NAME


@pytest.mark.parametrize(
    ("variable", "value", "cause"),
    [
        ("STBAYES_MIRROR", "127.0.0.1:{port}", "starts with http://"),
        ("STBAYES_MIRROR", "http://127.0.0.1:port", "no valid address"),
        ("STBAYES_MIRROR", "http://127.0.0.1:{port}/absent", "answered 404"),
        ("STBAYES_CACHE", "{file}/below", "cannot be written to"),
    ],
)
def test_a_wrong_setting_is_named(mirror, monkeypatch, variable, value, cause):
    monkeypatch.setenv(variable, value.format(port=mirror[0].server_port, file=mirror[1]))
    with pytest.raises(stb.InputError, match=cause):
        stb.datasets.moose()
