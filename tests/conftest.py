import os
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


def pytest_configure():
    """Give each test worker a core of its own: XLA's and BLAS's threads would only collide."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
    threadpoolctl.threadpool_limits(1)
    # Most of the tests' time is compilation of code that then runs for milliseconds.
    # The environment takes the settings to the processes that tests start.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if jax.__version_info__ < (0, 11):
        # XLA's older code generator compiles a third faster. Later versions abort on the flag.
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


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
