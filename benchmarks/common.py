"""What the benchmarks share: surveys, clocks and the table of results."""

import multiprocessing
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import stbayes as stb

PARAMS = {
    "space_var": 16.0,
    "space_nugget": 4.0,
    "space_range": 0.75,
    "time_var": 16.0,
    "time_nugget": 4.0,
    "time_range": 3.0,
    "interaction_var": 16.0,
    "nugget": 4.0,
}
MOOSE = {"x": "xcoords", "y": "ycoords", "time": "Surveyyear"}
MOOSE_FORMULA = "totalmoosena ~ strat_origin"


def data_file(name: str) -> Path:
    if "STBAYES_DATA" not in os.environ:
        sys.exit("Set STBAYES_DATA to the folder that holds the real surveys.")
    return Path(os.environ["STBAYES_DATA"]) / name


def moose_model(**settings: Any) -> stb.SpaceTimeModel:
    return stb.SpaceTimeModel(
        MOOSE_FORMULA,
        stb.read_table(data_file("moose.csv")),
        **MOOSE,
        **{"variance": "~ 1", **settings},
    )


def oregon_model(**settings: Any) -> stb.SpaceTimeModel:
    train = stb.read_table(data_file("oregon.csv")).query("TYPE == 'TRAIN'")
    formula, settings = "TMAX ~ ELEVATION + TIMES + PRCP", {"variance": "~ 1", **settings}
    return stb.SpaceTimeModel(formula, train, x="LONGITUDE", y="LATITUDE", time="TIMES", **settings)


def simulate(sites: int, times: int, observed: int, seed: int = 0) -> pd.DataFrame:
    """A full frame with a product-sum response at `PARAMS` (Dumelle et al.'s VC2)."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 5, (sites, 2))
    seen = np.zeros(sites * times, dtype=bool)
    seen[rng.choice(seen.size, observed, replace=False)] = True
    visited = seen.reshape(sites, times).any(axis=1)
    root = np.linalg.cholesky(np.exp(-cdist(xy[visited], xy[visited]) / PARAMS["space_range"]))

    def noise(name: str, rows: int, columns: int) -> np.ndarray:
        return rng.normal(0, PARAMS[name] ** 0.5, (rows, columns))

    count, decay = len(root), np.exp(-1 / PARAMS["time_range"])
    series = root @ noise("interaction_var", count, times) + noise("time_var", 1, times)
    for step in range(1, times):
        series[:, step] = decay * series[:, step - 1] + (1 - decay**2) ** 0.5 * series[:, step]
    field = np.zeros((sites, times))
    field[visited] = series + root @ noise("space_var", count, 1) + noise("space_nugget", count, 1)
    field += noise("time_nugget", 1, times) + noise("nugget", sites, times)
    site, time_index = np.divmod(np.arange(seen.size), times)
    cover = rng.normal(size=seen.size)
    counts = np.where(seen, 50 + cover + field.ravel(), np.nan)
    return pd.DataFrame(
        {"x": xy[site, 0], "y": xy[site, 1], "t": time_index, "cover": cover, "count": counts}
    )


def simulated_model(sites: int, times: int, observed: int, **settings: Any) -> stb.SpaceTimeModel:
    table = simulate(sites, times, observed)
    return stb.SpaceTimeModel("count ~ cover", table, x="x", y="y", time="t", **settings)


def region(cells: int, is_lattice: bool = True, counts: int = 300) -> pd.DataFrame:
    """Cells inside a wavy outline, with clumped counts in some of them."""
    rng, side = np.random.default_rng(0), int((cells / 0.6) ** 0.5)
    x, y = np.indices((side, side)).reshape(2, -1) / side - 0.5
    inside = np.argsort(np.hypot(x, y) / (1 + 0.15 * np.sin(5 * np.arctan2(y, x))))[:cells]
    shifts = 0 if is_lattice else rng.uniform(-0.5, 0.5, (cells, 2)) / side
    xy, seen = (
        500 + 100 * (np.column_stack([x, y])[inside] + shifts),
        rng.permutation(cells)[:counts],
    )
    covariance = 0.6 * np.exp(-cdist(xy[seen], xy[seen]) / 12) + 0.1 * np.eye(counts)
    values = np.full(cells, np.nan)
    values[seen] = rng.poisson(
        np.exp(0.7 + np.linalg.cholesky(covariance) @ rng.normal(size=counts))
    )
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "count": values})


def gradient_of(
    likelihood: Callable[..., Any], params: dict[str, float] = PARAMS
) -> Callable[[], Any]:
    compiled = jax.jit(jax.value_and_grad(likelihood))
    return lambda: compiled(params)


def clock(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def median_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time, after one run that compiles."""
    clock(work)
    return statistics.median(clock(work) for _ in range(repeats))


def unit(size: int, alone: bool = False) -> float:
    """U(n): LAPACK's dpotrf + dpotri in place, on one thread or, unless alone, all if faster."""
    matrix = np.asfortranarray(np.eye(size) + 0.5)
    work = np.empty_like(matrix)

    def once() -> float:
        work[...] = matrix
        start = time.perf_counter()
        lapack.dpotri(
            lapack.dpotrf(work, lower=1, overwrite_a=1, clean=0)[0], lower=1, overwrite_c=1
        )
        return time.perf_counter() - start

    threaded = np.inf if alone else statistics.median(once() for _ in range(5))
    time.sleep(0.2)  # until the idle BLAS threads stop spinning
    with threadpool_limits(1):
        return min(threaded, statistics.median(once() for _ in range(5)))


def in_turn(work: Callable[[], Any], yardstick: Callable[[], Any]) -> tuple[float, float]:
    """The work's median time and its median ratio to a yardstick, timed in turn to cancel drift."""
    clock(work)
    rounds = [(median_seconds(yardstick, 1), clock(work)) for _ in range(7)]
    return statistics.median(t for _, t in rounds), statistics.median(t / u for u, t in rounds)


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """With no compiled code, so that compiling and peak memory are that work's own."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def run_r(code: str, table: pd.DataFrame) -> list[str]:
    """The words that R code prints, given the table as `d`."""
    command = ["Rscript", "-e", 'd <- read.csv(file("stdin"))', "-e", f"{{{code}}}"]
    return subprocess.check_output(command, input=table.to_csv(index=False), text=True).split()


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def heading(*columns: str) -> None:
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
