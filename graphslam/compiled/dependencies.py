"""All that is compiled into a kernel: the functions that it calls, and the constants they read."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

# numba has its own versions of these libraries' functions.
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}


class Dependencies(NamedTuple):
    digest: str
    """Changes whenever the machine code would."""
    plain_functions: list[FunctionType]
    """Those that no decorator has made known to numba."""


def dependencies(kernel: Callable[..., Any]) -> Dependencies:
    digest, plain, seen = hashlib.sha256(), [], set()

    def visit(value: Any, names: tuple[str, ...], inlined: bool) -> None:
        if isinstance(value, ModuleType):
            if not _is_library(value.__name__) and (value, names) not in seen:
                seen.add((value, names))
                for name in filter(vars(value).__contains__, names):
                    visit(vars(value)[name], names, inlined)
        elif isinstance(value, tuple | list):
            digest.update(f"{getattr(value, '_fields', '')}{len(value)}".encode())
            for item in value:
                visit(item, names, inlined)
        elif isinstance(value, np.ndarray):
            digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        elif isinstance(value, int | float | complex | str | bytes | np.generic | None):
            digest.update(repr(value).encode())
        elif hasattr(value, "py_func"):
            enter(value.py_func, inlined)
        elif hasattr(value, "_defn"):  # an intrinsic, whose body runs in the compiler
            enter(value._defn, False)
        elif isinstance(value, FunctionType) and not _is_library(value.__module__):
            if inlined:
                plain.append(value)
            enter(value, inlined)
        else:
            label = getattr(value, "__name__", type(value).__name__)
            digest.update(f"{label}{getattr(value, '_fields', '')}".encode())

    def enter(function: Any, inlined: bool) -> None:
        digest.update(function.__name__.encode())
        if function in seen:
            return
        seen.add(function)
        codes = list(_nested(function.__code__))
        names = tuple(name for code in codes for name in code.co_names)
        for code in codes:
            literals = (item for item in code.co_consts if not isinstance(item, CodeType))
            shown = [sorted(c, key=repr) if isinstance(c, frozenset) else c for c in literals]
            digest.update(code.co_code + repr((code.co_names, shown)).encode())
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        used += [cell.cell_contents for cell in function.__closure__ or ()]
        visit([*used, function.__defaults__], names, inlined)

    enter(kernel, True)
    return Dependencies(digest.hexdigest()[:16], plain)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
