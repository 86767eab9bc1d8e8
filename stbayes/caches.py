"""Where stbayes keeps downloads, and compiled code for the processes that it owns."""

import contextlib
import os
import platform
import zlib
from pathlib import Path

import platformdirs

# An entry takes up to about 300 kB.
MOST_ENTRIES = 1000


def cache_folder() -> Path:
    chosen = os.environ.get("STBAYES_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("stbayes")


def compilation_settings() -> dict[str, str]:
    """The environment that turns on JAX's persistent cache, for a process that is yet to import it.

    It is empty if the user has settings of their own, or if the folder cannot be written to.
    """
    if {"JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"} & os.environ.keys():
        return {}
    try:
        folder = cache_folder().absolute() / "compiled" / _processor()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            return {}
        if len(entries := list(folder.iterdir())) > MOST_ENTRIES:
            for entry in sorted(entries, key=os.path.getmtime)[: -MOST_ENTRIES // 2]:
                entry.unlink(missing_ok=True)
    except (OSError, RuntimeError):
        return {}
    return {
        "JAX_COMPILATION_CACHE_DIR": str(folder),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }


def _processor() -> str:
    """Machines that share a home folder must not share code that only one of them can run."""
    features = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((n for n in lines if n.startswith(("flags", "Features"))), features)
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"
