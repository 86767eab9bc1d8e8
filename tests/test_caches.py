"""Compiled code that outlives its process, and running out of memory."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import stbayes as stb
from stbayes import caches
from stbayes.runtime import float64
from stbayes.solvers.host import call_host, like
from stbayes.studies import simulation
from tests.surveys import SPATIAL, fixed_fit, simulate

OTHERS = {name: value for name, value in os.environ.items() if "COMPIL" not in name}


@pytest.mark.long
def test_a_second_run_of_the_command_compiles_nothing(tmp_path):
    simulate(times=(0,), missing=4).to_csv(tmp_path / "survey.csv", index=False)
    command = [sys.executable, "-m", "stbayes", "total", "survey.csv", "--formula", "count ~ 1"]
    command += ["--x", "x", "--y", "y", *(f"--fixed={n}={v}" for n, v in SPATIAL.items())]
    settings = {"STBAYES_CACHE": "kept", "JAX_EXPLAIN_CACHE_MISSES": "1"}
    first, second = (
        subprocess.run(command, env=OTHERS | settings, cwd=tmp_path, capture_output=True, text=True)
        for _ in range(2)
    )
    assert first.returncode == 0 and first.stdout == second.stdout
    assert "COMPILATION CACHE MISS for 'jit_log_likelihood" in first.stderr
    assert "COMPILATION CACHE MISS" not in second.stderr


def test_importing_changes_no_setting():
    code = (
        "import os, jax; before = dict(jax.config.values), dict(os.environ);"
        "import stbayes, stbayes.cli; stbayes.SpaceTimeModel;"
        "assert before[0].items() <= jax.config.values.items() and before[1] == os.environ"
    )
    subprocess.run([sys.executable, "-c", code], env=OTHERS, check=True)


def test_the_folder_is_pruned_and_a_user_keeps_their_own(tmp_path, monkeypatch):
    assert caches.compilation_settings() == {}
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("STBAYES_CACHE", str(tmp_path))
    monkeypatch.setattr(caches, "MOST_ENTRIES", 4)
    folder = tmp_path / caches.compilation_settings()["JAX_COMPILATION_CACHE_DIR"]
    for age in range(5):
        (folder / str(age)).touch()
        os.utime(folder / str(age), (100 - age,) * 2)
    caches.compilation_settings()
    assert sorted(os.listdir(folder)) == ["0", "1"]
    monkeypatch.setenv("STBAYES_CACHE", str(folder / "0"))
    assert caches.compilation_settings() == {}


def double(outputs, values, size):
    outputs[0][...], outputs[1][...] = 2 * values["x"], np.empty(int(size), np.uint8).size


@float64
def doubled(*arguments):
    call = jax.vmap(lambda x, size: call_host(double, (like((3,)), like(())), {"x": x}, size))
    return jax.device_get(jax.jit(call)(*arguments))


def test_compiled_code_calls_numpy():
    values = np.arange(6.0).reshape(2, 3)
    twice, sizes = doubled(values, np.array([1, 5]))
    assert np.array_equal(twice, 2 * values) and list(sizes) == [1, 5]


def test_a_lack_of_memory_in_compiled_code_is_put_plainly():
    with pytest.raises(
        stb.InputError, match=r"out of memory: a step asked for 1,125,899.9 GB.*mesh"
    ):
        doubled(np.zeros((1, 3)), np.array([2**50]))


@pytest.mark.parametrize("module", [np, jax.numpy])
def test_a_lack_of_memory_in_a_total_is_put_plainly(table, monkeypatch, module):
    fit = fixed_fit(table)
    monkeypatch.setattr(fit, "_combine", lambda *_: module.ones(2**47).sum().item())
    with pytest.raises(MemoryError, match=r"asked for 1,125,899.9 GB.*held.*fewer draws") as caught:
        fit.total()
    assert isinstance(caught.value, stb.InputError)


def test_a_lack_of_memory_in_a_simulation_is_put_plainly(table, monkeypatch):
    monkeypatch.setattr(simulation, "_label", lambda *_: np.ones(2**47))
    with pytest.raises(stb.InputError, match="out of memory"):
        stb.simulate(fixed_fit(table))
