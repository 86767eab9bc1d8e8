"""Traced code that outlives the command's process.

JAX's persistent cache spares compiling, but a function must still be traced to be looked up there,
and for a small survey that takes as long as the fit. So its trace is kept too, by `jax.export`.
A trace holds no data. It is named after all that it can depend on: its arguments' static parts and
shapes, our source files, the libraries' versions and JAX's settings.
"""

import contextlib
import functools
import hashlib
import io
import pickle
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
import numpyro
import scipy
from jax.stages import Wrapped

from stbayes import caches
from stbayes.runtime import QUICK_COMPILE
from stbayes.solvers import host
from stbayes.version import __version__

_Kind = tuple[tuple[int, ...], str, bool]  # an array's shape and type, and whether that is weak
_Settings = tuple[tuple[str, Hashable], ...]


def kept(function: Wrapped, *arguments: object, **static: Hashable) -> Wrapped:
    """What does a jitted function's work for such arguments: its trace, if traces are kept."""
    if (folder := caches.traces.folder) is None:
        return function
    leaves, layout = jax.tree.flatten(arguments)
    kinds = tuple((a.shape, a.dtype.name, a.weak_type) for a in map(jax.typeof, leaves))
    return _kept(folder, cast(Hashable, function), layout, kinds, tuple(static.items()))


@functools.cache
def _kept(
    folder: Path, function: Any, layout: Any, kinds: tuple[_Kind, ...], static: _Settings
) -> Wrapped:
    # Whatever is amiss, with the folder or with JAX, the function itself gives the same result.
    with contextlib.suppress(Exception):
        file = folder / f"trace-{_name(function, layout, kinds, static)}"
        with contextlib.suppress(OSError, ValueError):
            return _opened(file.read_bytes(), static)
        stored = _traced(functools.partial(function.__wrapped__, **dict(static)), layout, kinds)
        file.write_bytes(stored)
        # Even this first time, so that JAX's cache gets the code that the next process asks for.
        return _opened(stored, static)
    return function


def _traced(function: Callable[..., object], layout: Any, kinds: tuple[_Kind, ...]) -> bytes:
    forms = []

    @jax.jit
    def on_leaves(*leaves: jax.Array) -> list[jax.Array]:
        outputs, form = jax.tree.flatten(function(*layout.unflatten(leaves)))
        forms.append(form)
        return outputs

    inputs = [jax.ShapeDtypeStruct(shape, kind, weak_type=weak) for shape, kind, weak in kinds]
    on_leaves.trace(*inputs)  # which gives the NumPy steps their names
    steps = host.named_steps()
    allowed = [jax.export.DisabledSafetyCheck.custom_call(name) for name in steps]
    code = jax.export.export(on_leaves, disabled_checks=allowed)(*inputs).serialize()
    content = pickle.dumps((code, forms[0], [*steps.values()]))
    return hashlib.sha256(content).digest() + content


def _opened(stored: bytes, static: _Settings) -> Wrapped:
    digest, content = stored[:32], stored[32:]
    if hashlib.sha256(content).digest() != digest:
        raise ValueError("The trace is damaged, or another process is still writing it.")
    code, form, steps = pickle.loads(content)
    for step in steps:
        host.register(*step)
    # JAX 0.8 loads LAPACK only when it lowers a call to it, and would crash without.
    jax.jit(jax.lax.linalg.lu).lower(np.eye(1))
    exported = jax.export.deserialize(code)

    def from_trace(*arguments: object, **_: Hashable) -> object:
        return form.unflatten(exported.call(*jax.tree.leaves(arguments)))

    names = [name for name, _ in static]
    return jax.jit(from_trace, static_argnames=names, compiler_options=QUICK_COMPILE)


def _name(function: Any, *parts: object) -> str:
    settings = repr(sorted(jax.config.values.items()))
    pickler = pickle.Pickler(stream := io.BytesIO())
    pickler.fast = True  # Equal parts then give equal bytes, whether or not they are one object.
    pickler.dump((function.__module__, function.__name__, parts, settings, _surroundings()))
    return hashlib.sha256(stream.getvalue()).hexdigest()


@functools.cache
def _surroundings() -> list[object]:
    sources = {path: path.stat() for path in sorted(Path(caches.__file__).parent.rglob("*.py"))}
    stamps = [(str(path), seen.st_mtime_ns, seen.st_size) for path, seen in sources.items()]
    versions = [each.__version__ for each in (jax, jax.lib, numpyro, np, scipy)]
    return [stamps, __version__, versions, jax.default_backend()]
