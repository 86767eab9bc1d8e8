"""Running jobs here, in local processes or on a Dask cluster, and saving each as it ends."""

import contextlib
import itertools
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, TypeVar, Union

from stbayes.caches import compilation_settings
from stbayes.errors import ConvergenceWarning, InputError, StbayesWarning, check_count
from stbayes.progress import progress
from stbayes.runtime import Json, cores, serial_blas
from stbayes.studies.ledger import open_ledger

if TYPE_CHECKING:
    import distributed

Data = TypeVar("Data")
Jobs: TypeAlias = Mapping[str, Callable[[], object]]
Cluster: TypeAlias = Union[str, "distributed.Client"]  # text is a scheduler's address
_Results: TypeAlias = Generator[tuple[str, object], None, Data]

LOST = "The worker died, or ran out of memory, on this."
_UNSENDABLE = (
    "Your functions use something that cannot be sent to another process, such as an open file. "
    "Make it inside the function, or run with workers=1."
)
_HOPELESS = 5
_MOST_WORKERS = 256
_ENVIRONMENT = {
    **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC", "NPROC"], "1"),
    # loky would restart a worker that grows by 300 MB, as JAX's do, and it would compile anew.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "4e9",
}
# Python's warning filters belong to the whole process, which on a cluster may have several threads.
_alone = threading.RLock()


class Outcome(NamedTuple, Generic[Data]):
    value: Data | None
    error: str
    warning: str

    @property
    def is_transient(self) -> bool:
        return self.error.partition(":")[0].endswith("MemoryError")


def attempt(work: Callable[[], Data]) -> Outcome[Data]:
    """A fit that did not converge has failed, as has anything that raises."""
    with _alone, serial_blas(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StbayesWarning)
        try:
            value = work()
        except Exception as error:
            return Outcome(None, f"{type(error).__name__}: {error}", "")
    ours = [each for each in caught if issubclass(each.category, StbayesWarning)]
    for each in ours:
        if issubclass(each.category, ConvergenceWarning):
            return Outcome(None, str(each.message), "")
    return Outcome(value, "", " ".join(dict.fromkeys(str(each.message) for each in ours)))


def run_jobs(
    jobs: Jobs,
    settings: Callable[[], Mapping[str, str]],
    workers: int | None,
    client: Cluster | None,
    path: str | os.PathLike[str] | None,
) -> dict[str, Json]:
    """Each job's record, or None for one that kills its worker. Saved ones are not run again."""
    if workers is not None:
        check_count("workers", workers, 1, _MOST_WORKERS)
        if client is not None:
            raise InputError("Give workers= or client=, not both. A cluster has its own workers.")
    with open_ledger(path, {} if path is None else settings()) as ledger:
        saved = ledger.records()
        left = {key: job for key, job in jobs.items() if key not in saved}
        count = min(workers or cores(), len(left))
        if left and client is not None:
            results = _on_cluster(left, client)
        else:
            results = _in_processes(left, count) if left and workers != 1 else _here(left)
        with progress("Running", len(jobs)) as advance, contextlib.closing(results):
            advance(len(jobs) - len(left))
            losses = 0
            for number, (key, record) in enumerate(results, 1):
                losses += record is None
                if losses == number == _HOPELESS:
                    raise InputError(
                        "Every job so far has killed its worker. The workers may lack memory, or "
                        "a module that your functions need. Run with workers=1 to see why."
                    )
                # A lost job is not saved, since a later run may have the memory that it needs.
                if record is not None:
                    ledger.add(key, record)
                advance(1)
        saved = ledger.records()
    return {key: saved.get(key) for key in jobs}


def _here(jobs: Jobs) -> _Results[None]:
    return ((key, job()) for key, job in jobs.items())


def _in_processes(jobs: Jobs, count: int) -> _Results[None]:
    import loky

    def in_new_pool(keys: Iterator[str], count: int) -> _Results[list[str]]:
        pool = loky.ProcessPoolExecutor(count, env={**_ENVIRONMENT, **compilation_settings()})
        is_idle = False
        try:
            suspects = yield from _until_broken(pool, jobs, keys, count + 1)
            is_idle = not suspects
            return suspects
        finally:
            pool.shutdown(kill_workers=not is_idle)

    waiting = iter(jobs)
    while suspects := (yield from in_new_pool(waiting, count)):
        # Any of the jobs in hand may have killed the pool, so each gets two tries alone.
        for key in suspects:
            for _ in range(2):
                if not (yield from in_new_pool(iter([key]), 1)):
                    break
            else:
                yield key, None


def _on_cluster(jobs: Jobs, client: Cluster) -> _Results[None]:
    """Dask itself gives a lost worker's jobs to another, until it gives one up."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("A cluster needs Dask. Run: pip install 'stbayes[cluster]'") from error
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = distributed.Client(client, set_as_default=False)
                stack.enter_context(client)
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at '{client}': {error}") from error
        elif not isinstance(client, distributed.Client):
            raise InputError("client must be a Dask Client, or the address of a scheduler.")
        pool, width = client.get_executor(pure=False), max(4 * sum(client.nthreads().values()), 64)
        stack.callback(pool.shutdown, wait=False)
        yield from _until_broken(pool, jobs, iter(jobs), width, distributed.KilledWorker)


def _until_broken(
    pool: Executor, jobs: Jobs, waiting: Iterator[str], width: int, *lost: type[Exception]
) -> _Results[list[str]]:
    """Yield results, with `width` jobs in hand. If the pool breaks, return the keys of those.

    A job that ends in an error of the kinds `lost` has no record.
    """
    running: dict[Future[object], str] = {}
    try:
        while True:
            for key in itertools.islice(waiting, width - len(running)):
                running[pool.submit(jobs[key])] = key
            if not running:
                return []
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key = running[future]
                yield key, None if isinstance(future.exception(), lost) else future.result()
                del running[future]
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(_UNSENDABLE) from error
    except BrokenExecutor:
        return list(dict.fromkeys([*running.values(), key]))
