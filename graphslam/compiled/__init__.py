"""How kernels are compiled."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from graphslam.compiled.caching import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds are allowed; anything that would hide a NaN or reorder a sum is not.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}


def kernel(function: F, *, allocates: bool = False) -> F:
    """Compile on first use, keep the machine code on disk, and run without the GIL.

    Plain Python functions that it calls are compiled into it. Unless it `allocates`, its caller
    passes the work space. That spares it reference counting, and halves the time to compile.
    """
    compiled = numba.njit(nogil=True, _nrt=allocates, **_OPTIONS)(function)
    compiled._cache = KernelCache(function, _make_inlinable)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function that only kernels call, into them."""
    return cast(F, numba.njit(_nrt=False, **_INLINED)(function))


@cache
def _make_inlinable(function: Callable[..., Any]) -> None:
    register_jitable(**_INLINED)(function)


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
