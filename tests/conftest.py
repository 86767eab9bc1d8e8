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
    jax.config.update("jax_disable_most_optimizations", True)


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
