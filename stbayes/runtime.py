"""Precision, threads and array sizes, set without touching the host program's settings."""

import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from types import FunctionType, ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

from stbayes.errors import check_count, explaining_memory
from stbayes.interrupts import interruptible

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

# Numerical code takes NumPy arrays, JAX arrays and tracers alike.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = float | Array
Params: TypeAlias = Mapping[str, Scalar]
Seed: TypeAlias = int | np.random.Generator
Json: TypeAlias = Any  # what `json.loads` gives, whose shape only the file can tell

# NumPyro keeps its handlers on one stack for all threads, so only one may run a model at a time.
running_model = threading.RLock()

# For an outermost `jit`. XLA's older code generator, while it has one, compiles in half the time.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# In a third of that time again, for code that does little arithmetic.
HASTY_COMPILE = {**QUICK_COMPILE, "xla_backend_optimization_level": 0}


# What our code is written for, and what makes a seed give the same draws. Searches and samplers
# meet NaN and infinity on purpose, and results are checked for them afterwards.
_SETTINGS: tuple[tuple[Callable[[Any], contextlib.AbstractContextManager[Any]], object], ...] = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.default_matmul_precision, None),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.disable_jit, False),
    (jax.check_tracer_leaks, False),
    (jax.transfer_guard, "allow"),
    (jax.default_prng_impl, "threefry2x32"),
    (jax.threefry_partitionable, True),
    (jax.legacy_prng_key, "allow"),
    (jax.debug_key_reuse, False),
)


def own_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with our settings of JAX and NumPy, in the caller's precision.

    They hold for this thread alone, and only until the function returns.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as held, np.errstate(all="ignore"):
            for setting, value in _SETTINGS:
                held.enter_context(setting(value))
            return function(*args, **kwargs)

    return wrapped


def own_settings_throughout(kind: type[T]) -> type[T]:
    """Give `own_settings` to a class's constructor, and to its public methods and properties."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(member, functools.cached_property):
            member.func = own_settings(member.func)
        elif isinstance(member, property) and member.fget:
            setattr(kind, name, member.getter(own_settings(member.fget)))
        elif isinstance(member, classmethod):
            setattr(kind, name, classmethod(own_settings(member.__func__)))
        elif isinstance(member, FunctionType):
            setattr(kind, name, own_settings(member))
    return kind


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """As `own_settings`, in double precision. It also explains any lack of memory."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(), interruptible():
            return function(*args, **kwargs)

    return explaining_memory()(own_settings(wrapped))


def on_cpu() -> bool:
    """Whether JAX would put a new array there."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def in_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def namespace(*arrays: Scalar) -> ModuleType:
    """JAX's NumPy if any argument belongs to JAX, and otherwise NumPy, which needs no compiling."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def bucket(size: int) -> int:
    """The padded length for `size`, so that similar sizes share compiled code.

    Lengths grow by about a third at a time. They are odd multiples of 8, because rows that lie a
    power of two apart fight for the same cache lines and slow LAPACK by half.
    """
    length = 8
    while length < size:
        length = 16 * math.ceil(length / 12) + 8
    return length


def pad(array: np.ndarray, length: int, fill: float = 0) -> np.ndarray:
    """Lengthen the first axis to `length`."""
    padded = np.full((length, *array.shape[1:]), fill, dtype=array.dtype)
    padded[: len(array)] = array
    return padded


def generator(seed: Seed) -> np.random.Generator:
    if not isinstance(seed, np.random.Generator):
        check_count("seed", seed, 0)
    return np.random.default_rng(seed)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _for_thread(work: Callable[P, R]) -> Callable[P, R]:
    """A new thread would forget the precision, and the caller's choice of a device."""
    device = jax.default_device.value

    @float64
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_device(device):
            return work(*args, **kwargs)

    return wrapped


@contextlib.contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do work that only saves time later, beside the block, if there is a core to spare."""
    if cores() < 2:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(_for_thread(work))
        yield
        done.result()


def in_parallel(
    job: Callable[[T], Iterator[R]], items: Iterable[T], parallel: bool = True
) -> list[list[R]]:
    """All that a generator yields for each item, in float64, with a thread for each core.

    An error or an interrupt stops every job at its next yield.
    """
    stop = threading.Event()

    @_for_thread
    def run(item: T) -> list[R]:
        if stop.is_set():
            return []
        return list(itertools.takewhile(lambda _: not stop.is_set(), job(item)))

    with ThreadPoolExecutor(min(cores(), 4) if parallel else 1) as pool:
        try:
            return list(pool.map(run, items))
        finally:
            stop.set()


def at_each(work: Callable[[T], R], items: Iterable[T], parallel: bool) -> list[R]:
    """As `in_parallel`, for work that has one result. If not parallel, it starts no thread."""
    if not parallel:
        return [work(item) for item in items]
    return [found for (found,) in in_parallel(lambda item: iter([work(item)]), items)]


class _SerialBlas:
    """Holds BLAS to one thread while any caller, in any thread, asks for that."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> threadpoolctl.ThreadpoolController:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def __call__(self, wanted: bool = True) -> Iterator[None]:
        if not wanted:
            yield
            return
        with self._lock:
            if not self._holders:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


# Idle BLAS threads spin, and take the cores from XLA's threads.
serial_blas = _SerialBlas()


@functools.cache
def keep_freed_memory() -> None:
    """Make glibc reuse work arrays of a few MB, where it would hand them back to the system.

    It raises its threshold to the largest block that it has freed, up to 32 MB. Without this,
    page faults take as long as the factorisation of a small matrix.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def available_memory() -> int:
    """Bytes that this process could still allocate, allowing for a container's limit."""
    import psutil

    available = psutil.virtual_memory().available
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(limit) as file:
            available = min(available, int(file.read()) - psutil.Process().memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS"):  # as `ulimit -v` and cluster queues set
        process = psutil.Process()
        if (most := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
            available = min(available, max(most - process.memory_info().vms, 0))
    return available
