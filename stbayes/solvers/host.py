"""Calling NumPy from compiled JAX code, on XLA's own buffers.

JAX keeps no code that holds a Python callback in its persistent cache, so each run would compile
anew. Instead a step is registered with XLA's foreign function interface, and the code holds only
its name. The structures below follow that interface's `c_api.h`.
"""

import contextlib
import ctypes
import functools
import hashlib
import math
import re
from collections.abc import Callable, Sequence
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stbayes import interrupts
from stbayes.runtime import on_cpu

Step = Callable[..., None]
_Kind = tuple[tuple[int, ...], str]  # an array's shape and type

_VERSION = (0, 3)
_ASKS_FOR_METADATA, _UNKNOWN_ERROR = 1, 2


def like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    """An output of floats, in the precision that JAX is using."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def call_host(step: Step, shapes: object, *arguments: object) -> Any:
    """Run step(outputs, *arguments), which fills the outputs and uses no JAX operation."""
    leaves, layout = jax.tree.flatten((shapes, *jax.tree.map(jnp.asarray, arguments)))
    kinds = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    outputs, form = jax.tree.flatten(shapes)
    inputs = leaves[len(outputs) :]
    if on_cpu() and _version():
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA may outgrow our version.
            name = _register(step, layout, kinds)[0]
            call = jax.ffi.ffi_call(name, outputs, vmap_method="sequential")
            return jax.tree.unflatten(form, call(*inputs))
    return jax.tree.unflatten(form, _by_copies(_on_copies(step, layout, kinds), outputs, inputs))


@functools.cache
def _version() -> tuple[int, int] | None:
    """The interface's version that both sides know. Only a new major one may move a structure."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
        major, minor = map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))
    except (OSError, ValueError):
        return None
    return min(_VERSION, (major, minor)) if major == _VERSION[0] else None


def _by_copies(callback: Callable[..., object], outputs: list[Any], inputs: list[Any]) -> list[Any]:
    """Where NumPy cannot reach the buffers, as on another device, JAX copies them here and back.

    They go as bytes, since JAX would round them in its own thread, where float64 is off.
    """
    wanted = [jax.ShapeDtypeStruct((*o.shape, o.dtype.itemsize), np.uint8) for o in outputs]
    given = [jax.lax.bitcast_convert_type(each, np.uint8) for each in inputs]
    found = jax.pure_callback(callback, wanted, *given, vmap_method="sequential")
    return list(map(jax.lax.bitcast_convert_type, found, (each.dtype for each in outputs)))


@functools.cache  # JAX recognises a callback, and reuses its compiled code, by identity.
def _on_copies(step: Step, layout: Any, kinds: Sequence[_Kind]) -> Callable[..., object]:
    def callback(*given: jax.Array) -> list[np.ndarray]:
        wanted = kinds[: len(kinds) - len(given)]
        outputs = [np.zeros((*shape, np.dtype(kind).itemsize), np.uint8) for shape, kind in wanted]
        every = zip([*outputs, *map(np.array, given)], kinds, strict=True)
        _run(step, *layout.unflatten(each.view(kind).reshape(s) for each, (s, kind) in every))
        return outputs

    return callback


def _run(step: Step, *arrays: object) -> None:
    """XLA picks the thread, which may have anyone's settings. A failed step gives NaN."""
    with np.errstate(all="ignore"):
        step(*arrays)


def _structure(**fields: Any) -> Any:
    """Each starts with its size and a pointer to any extension."""
    start = {"size": c_size_t, "extension": c_void_p}
    return type("Structure", (ctypes.Structure,), {"_fields_": [*{**start, **fields}.items()]})


_Version = _structure(major=c_int, minor=c_int)


class _Metadata(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("version", _Version), ("traits", c_uint32))


class _Extension(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("kind", c_int), ("next", c_void_p), ("metadata", c_void_p))


_Error = _structure(message=c_char_p, code=c_int)
_Api = _structure(
    version=_Version,
    internal=c_void_p,
    create_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)),
)
_Buffer = _structure(dtype=c_int, data=c_void_p)
_Buffers = _structure(count=c_int64, kinds=c_void_p, each=POINTER(POINTER(_Buffer)))
_Call = _structure(
    api=POINTER(_Api), context=c_void_p, stage=c_int, inputs=_Buffers, outputs=_Buffers
)


@functools.cache  # This also keeps each handler alive.
def _register(step: Step, layout: Any, kinds: Sequence[_Kind]) -> tuple[str, object]:
    """A name that is the same in every process, and the handler that it stands for."""
    types: list[Any] = [
        (ctypes.c_char * (math.prod(s) * np.dtype(t).itemsize), s, t) for s, t in kinds
    ]

    @ctypes.CFUNCTYPE(c_void_p, POINTER(_Call))
    @interrupts.shielded
    def handler(pointer: Any) -> int | None:
        try:
            call = pointer.contents
            if (
                call.extension
                and _Extension.from_address(call.extension).kind == _ASKS_FOR_METADATA
            ):
                _describe(_Extension.from_address(call.extension))
                return None
            buffers = (
                call.outputs.each[: call.outputs.count] + call.inputs.each[: call.inputs.count]
            )
            arrays = (
                np.ndarray(shape, kind, memory.from_address(buffer.contents.data or 1))
                for buffer, (memory, shape, kind) in zip(buffers, types, strict=True)
            )
            interrupts.check()
            _run(step, *layout.unflatten(arrays))
            interrupts.check()
            return None
        except BaseException as error:
            message = f"{type(error).__name__}: {error}".encode()
            failure = _Error(ctypes.sizeof(_Error), None, message, _UNKNOWN_ERROR)
            return pointer.contents.api.contents.create_error(failure)

    digest = hashlib.sha256(f"{step.__module__} {layout} {kinds}".encode()).hexdigest()[:16]
    name = f"stbayes_{step.__name__}_{digest}"
    jax.devices("cpu")  # Before that has started, a refusal would come only later.
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name, handler


def _describe(extension: _Extension) -> None:
    metadata = _Metadata.from_address(extension.metadata)
    metadata.version.size, metadata.traits = ctypes.sizeof(metadata.version), 0
    metadata.version.major, metadata.version.minor = _version() or _VERSION
