"""How kernels are compiled and cached.

numba checks a cached kernel against its own file only. After editing a helper that kernels in other
files call, delete the `*.nbi` files; `make test` does so by itself.
"""

import logging
import pickle
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event
from numba.core.runtime import rtsys
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])

_QUICK_CACHE_FITS = 0, 68  # the version of numba that it is tested with
_LONGEST_WAIT_S = 60  # for another process's compiling, as that process may have been suspended

# Fused multiply-adds are allowed; anything that would hide a NaN or reorder a sum is not.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use, keep the machine code on disk, and run without the GIL.

    A kernel allocates nothing: its caller passes the work space. That spares it reference
    counting, and halves the time to compile.
    """
    compiled = numba.njit(nogil=True, _nrt=False, **_OPTIONS)(function)
    try:
        _keep_on_disk(compiled)
    except RuntimeError:  # neither the package's folder nor the user's cache folder is writable
        numba.config.CACHE_DIR = _scratch_folder().name
        _keep_on_disk(compiled)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function that only kernels call, into them."""
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(F, numba.njit(**options)(function))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Return a contiguous, read-only view: numba compiles anew for each layout and access mode."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class _QuickCache(caching.FunctionCache):
    """Loads machine code without first importing all that numba needs to compile it.

    Those imports would be a third of a command's time. Of several processes that lack a kernel,
    one compiles it, and the others wait for that.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._turn = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            if found := self._load_overload(signature, context):
                return found
            self._await_turn()
            if found := self._load_overload(signature, context):
                self._turn.close()
            return found

    def _load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super()._load_overload(signature, context)
        except (ImportError, AttributeError, TypeError, EOFError, pickle.UnpicklingError):
            self.flush()  # another version left it, or a power cut tore it
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with self._turn:
            super().save_overload(signature, compiled)

    def _await_turn(self) -> None:
        self._turn.close()
        with suppress(ImportError, OSError):  # without locks, each process compiles
            import fcntl

            path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
            lock = self._turn.enter_context(path.open("w"))
            give_up = time.monotonic() + _LONGEST_WAIT_S
            while time.monotonic() < give_up:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                time.sleep(0.05)


def _keep_on_disk(compiled: Any) -> None:
    """The quick cache leans on numba's internals. Where those differ, its own cache serves."""
    if numba.version_info.short == _QUICK_CACHE_FITS:
        compiled._cache = _QuickCache(compiled.py_func)
    else:
        compiled.enable_caching()


@cache
def _scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    logging.getLogger("graphslam").warning(
        "No cache folder is writable, so every run compiles. Set NUMBA_CACHE_DIR to one that is."
    )
    return tempfile.TemporaryDirectory(prefix="graphslam-")


class _CompileNotice(event.Listener):
    """Explains the wait, once. numba sends this event only when its cache misses."""

    shown = False

    def on_start(self, compiling: Any) -> None:
        if not self.shown and compiling.data["dispatcher"].__module__.startswith("graphslam"):
            self.shown = True
            logging.getLogger("graphslam").warning(
                "Compiling once for this machine; later runs start at once."
            )

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
