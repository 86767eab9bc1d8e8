"""Traced code that the command keeps for its next run."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from stbayes import caches
from stbayes.inference import traces
from tests.surveys import simulate

calls = []


@functools.partial(jax.jit, static_argnames="power")
def raised(values, power):
    calls.append(power)
    return {name: value**power for name, value in values.items()}


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """Calls `raised` as a new process would, and says whether that traced it."""
    monkeypatch.setattr(caches.traces, "folder", tmp_path)

    def call(values, power):
        traces._kept.cache_clear(), raised.clear_cache(), calls.clear()
        found = traces.kept(raised, values, power=power)(values, power=power)
        assert found.keys() == values.keys()
        assert all(np.array_equal(found[name], values[name] ** power) for name in values)
        return bool(calls)

    return call


def test_a_trace_serves_other_data_but_nothing_else(afresh, monkeypatch):
    values = np.arange(3, dtype=np.float32)
    assert afresh({"a": values}, 2)
    assert not afresh({"a": values + 1}, 2)
    assert afresh({"a": values}, 3)
    assert afresh({"b": values}, 2)
    assert afresh({"a": values[:2]}, 2)
    assert afresh({"a": values.astype(np.int32)}, 2)
    monkeypatch.setattr(traces, "_surroundings", lambda: ["another release"])
    assert afresh({"a": values}, 2)


def test_a_damaged_trace_is_made_again_and_a_lost_folder_does_no_harm(afresh, tmp_path):
    values = {"a": np.ones(2, np.float32)}
    afresh(values, 2)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert afresh(values, 2) and not afresh(values, 2)
    file.unlink(), tmp_path.rmdir()
    assert afresh(values, 2)


@pytest.mark.long
@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_a_second_run_of_the_command_fits_other_counts_from_the_first_ones_trace(tmp_path, family):
    def run(seed, **settings):
        table = simulate(seed, sites=36, times=(0,), missing=6)
        table["count"] = np.round(np.exp(table["count"] / 4))
        table.to_csv(tmp_path / "survey.csv", index=False)
        command = [sys.executable, "-m", "stbayes", "total", "survey.csv", "--formula", "count ~ 1"]
        command += ["--x", "x", "--y", "y", "--family", family]
        others = {name: value for name, value in os.environ.items() if "COMPIL" not in name}
        settings = others | {"STBAYES_CACHE": "kept", "JAX_LOG_COMPILES": "1"} | settings
        return subprocess.run(
            command, env=settings, cwd=tmp_path, capture_output=True, text=True, check=True
        )

    first, second = run(0), run(1)
    assert "on_leaves" in first.stderr and "on_leaves" not in second.stderr
    assert "from_trace" in second.stderr and "_evaluate" not in second.stderr
    plain = run(1, JAX_COMPILATION_CACHE_DIR=os.environ["JAX_COMPILATION_CACHE_DIR"])
    assert "from_trace" not in plain.stderr
    assert first.stdout != second.stdout == plain.stdout
