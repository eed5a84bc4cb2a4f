"""Settings for a process that is the `jaxpop` command. The library never makes them."""

import gc
import io
import logging
import os
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from jaxpop.support.cores import thread_cap
from jaxpop.support.errors import InputError

# The sizes of XLA's own pool and of those behind NumPy.
_LIBRARY_THREADS = ("PJRT_NPROC", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_CACHE_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_CACHE_BYTES = 500_000_000
_UNREADABLE_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def prepare_process() -> None:
    """Through the environment, which JAX reads if and when it loads."""
    # Importing and tracing make millions of lasting objects, which the collector need not revisit.
    gc.set_threshold(100_000, 20, 20)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if not sys.warnoptions:
        logging.disable(logging.ERROR)
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    with suppress(InputError):  # the command reports a bad cap, once it comes to use threads
        if cap := thread_cap():
            for name in _LIBRARY_THREADS:
                os.environ.setdefault(name, str(cap))
    if _CACHE_VARIABLE not in os.environ and (folder := usable_cache(_own_cache())):
        os.environ[_CACHE_VARIABLE] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES", "-1")


def usable_cache(folder: Path, most_bytes: int = _CACHE_BYTES) -> Path | None:
    """The folder, made and trimmed of its oldest entries, or None if it cannot be written."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private: it holds machine code
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    with suppress(OSError):  # another run may be trimming too
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink()
    return folder


def forget_unreadable_entry(warning: str) -> None:
    """Remove what a killed run left half written in our cache, which JAX would never replace."""
    found = _UNREADABLE_ENTRY.match(warning)
    if found and os.environ.get(_CACHE_VARIABLE) == str(_own_cache()):
        with suppress(OSError):
            for path in _own_cache().glob(f"{found[1]}-*-cache"):
                path.unlink()


def _own_cache() -> Path:
    from platformdirs import user_cache_path

    return user_cache_path("jaxpop", appauthor=False) / "compiled"
