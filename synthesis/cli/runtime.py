"""How JAX is set up for commands. Importing the library changes none of this."""

import contextlib
import functools
import os
import sys
from pathlib import Path
from typing import Any

from jaxplatoon.cores import available_cores
from jaxplatoon.files import probe_folder


def start_jax() -> None:
    """Double precision, a CPU device for each core, and a compilation cache that persists.

    It starts no back end, so `jax.distributed.initialize` may still follow.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    if not _user_chose_devices():
        with contextlib.suppress(RuntimeError):  # a back end is running, and keeps its devices
            jax.config.update("jax_num_cpu_devices", available_cores())
    cache = cache_folder()
    jax.config.update("jax_compilation_cache_dir", cache)
    if cache and "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    _repair_cache_on_reading()


@functools.cache
def _repair_cache_on_reading() -> None:
    """JAX only warns of an entry that was cut short, and never writes over it. So it is removed.

    There is no public hook. With a release that lacks this one, JAX's warning stays.
    """
    import jax
    from jax._src import compilation_cache

    if (read := getattr(compilation_cache, "get_executable_and_time", None)) is None:
        return

    def read_or_remove(key: str, *others: Any, **options: Any) -> tuple[Any, Any]:
        try:
            return read(key, *others, **options)
        except Exception:
            entry = Path(jax.config.jax_compilation_cache_dir or "", f"{key}-cache")  # pyright: ignore[reportAttributeAccessIssue]
            if not entry.is_file():
                raise
            entry.unlink(missing_ok=True)
            return None, None

    compilation_cache.get_executable_and_time = read_or_remove


def cache_folder() -> str | None:
    """Where compiled programs are kept, or None if that place cannot be written."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen is not None and (not chosen or "://" in chosen):
        return chosen or None
    try:
        folder = Path(chosen) if chosen else _user_cache() / "jaxplatoon"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs what it finds here
        probe_folder(folder)
    except (OSError, RuntimeError):
        return None
    return str(folder)


def _user_cache() -> Path:
    if chosen := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _user_chose_devices() -> bool:
    flags = os.environ.get("XLA_FLAGS", "")
    return "JAX_NUM_CPU_DEVICES" in os.environ or "xla_force_host_platform_device_count" in flags
