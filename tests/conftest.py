import gc
import os
import tempfile
from pathlib import Path

import hypothesis
import jax
import pandas as pd
import pytest
import threadpoolctl

from tests import surveys

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    take_one_core()
    compile_quickly()
    share_compiled_code(config)
    stamp_the_day(config)
    # Tracing makes millions of objects, and the collector would keep scanning them.
    gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_logreport(report):
    """Each compiled kernel takes memory maps, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if report.duration > 1 and maps.exists() and maps.read_bytes().count(b"\n") > 50_000:
        jax.clear_caches()
        gc.collect()


def take_one_core():
    """Give each test worker a core of its own: XLA's and BLAS's threads would only collide."""
    worker = os.environ.get("PYTEST_XDIST_WORKER") or os.environ.get("STBAYES_TEST_CORE")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
    threadpoolctl.threadpool_limits(1)


def compile_quickly():
    """Most of the tests' time is compilation of code that then runs for milliseconds."""
    # The environment takes the settings to the processes that tests start.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if jax.__version_info__ < (0, 11):
        # XLA's older code generator compiles a third faster. Later versions abort on the flag.
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


def share_compiled_code(config):
    """Between the workers and the processes that tests start, for this run only."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="stbayes-xla-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A worker may meet an entry that the other is still writing. It then compiles its own.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def stamp_the_day(config):
    """ArviZ 0.23 writes a file on the day's first import, and fails if two workers do at once."""
    if getattr(config.option, "numprocesses", 0):
        import arviz  # noqa: F401


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("STBAYES_DATA")
    if not folder:
        pytest.skip("set STBAYES_DATA to the folder that holds the real surveys")
    return Path(folder)


@pytest.fixture(scope="session")
def moose(data_folder):
    return pd.read_csv(data_folder / "moose.csv")


@pytest.fixture(scope="session")
def oregon(data_folder):
    return pd.read_csv(data_folder / "oregon.csv")


@pytest.fixture
def table():
    return surveys.simulate()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
