"""Running jobs here, in local processes or on a Dask cluster, and saving each as it ends."""

import contextlib
import itertools
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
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
    waiting = iter(jobs)
    while suspects := (yield from _until_broken(jobs, waiting, count)):
        # Any of the jobs in hand may have killed the pool, so each gets two tries alone.
        for key in suspects:
            for _ in range(2):
                if not (yield from _until_broken(jobs, iter([key]), 1)):
                    break
            else:
                yield key, None


def _until_broken(jobs: Jobs, waiting: Iterator[str], count: int) -> _Results[list[str]]:
    """Yield results until a worker dies, and then return the keys that were in hand."""
    import loky
    from loky.process_executor import BrokenProcessPool

    pool = loky.ProcessPoolExecutor(count, env={**_ENVIRONMENT, **compilation_settings()})
    running: dict[Future[object], str] = {}
    unsent: list[str] = []
    try:
        while True:
            unsent = list(itertools.islice(waiting, count + 1 - len(running)))
            while unsent:
                running[pool.submit(jobs[unsent[0]])] = unsent[0]
                del unsent[0]
            if not running:
                return []
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running[future], future.result()
                del running[future]
    except pickle.PicklingError as error:
        raise InputError(_UNSENDABLE) from error
    except BrokenProcessPool:
        return [*running.values(), *unsent]
    finally:
        pool.shutdown(kill_workers=bool(running))


def _on_cluster(jobs: Jobs, client: Cluster) -> _Results[None]:
    """Dask itself gives a lost worker's jobs to another."""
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
        waiting, running = iter(jobs), {}
        finished = distributed.as_completed(loop=client.loop)

        def send(count: int) -> None:
            for key in itertools.islice(waiting, count):
                try:
                    future = client.submit(jobs[key], pure=False)
                except (TypeError, pickle.PicklingError) as error:
                    raise InputError(_UNSENDABLE) from error
                running[future] = key
                finished.add(future)

        try:
            send(max(4 * sum(client.nthreads().values()), 64))
            for future in finished:
                try:
                    record = future.result()
                except distributed.KilledWorker:
                    record = None
                yield running.pop(future), record
                send(1)
        finally:
            if running:
                client.cancel(list(running))
