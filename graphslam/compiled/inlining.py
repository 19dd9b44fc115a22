"""Give a kernel compiled copies of the plain Python functions that it calls.

So one function serves Python, numpy and kernels alike, and needs no decorator.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# numba has its own versions of these libraries' functions.
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}

Compiler = Callable[[FunctionType], Any]
_compiled: dict[tuple[Compiler, str], Any] = {}


def with_callees(
    function: Any, compiler: Compiler | None, callers: tuple[Any, ...] = ()
) -> tuple[FunctionType, str]:
    """Return a copy that calls compiled functions, and a digest of all the code and constants.

    A function's attribute `in_kernels` names another to be compiled in its place.
    """
    names, text = _read(function.__code__)
    digests, callers = [text], (*callers, function)

    def resolved(value: Any, within: tuple[ModuleType, ...] = ()) -> Any:
        if isinstance(value, ModuleType) and _is_own(value.__name__) and value not in within:
            module = ModuleType(value.__name__)
            for name in names:
                if not name.startswith("__") and hasattr(value, name):
                    setattr(module, name, resolved(getattr(value, name), (*within, value)))
            return module
        value = getattr(value, "__dict__", {}).get("in_kernels", value)
        if isinstance(value, FunctionType) and _is_own(value.__module__) and value not in callers:
            callee, digest = with_callees(value, compiler, callers)
            digests.append(digest)
            if compiler and (compiler, digest) not in _compiled:
                _compiled[compiler, digest] = compiler(callee)
            return _compiled[compiler, digest] if compiler else value
        digests.append(_described(value, callers))
        return value

    scope = {n: resolved(function.__globals__[n]) for n in names if n in function.__globals__}
    cells = tuple(CellType(resolved(cell.cell_contents)) for cell in function.__closure__ or ())
    digests.append(_described(function.__defaults__, callers))
    digest = hashlib.sha256("\0".join(digests).encode()).hexdigest()[:16]
    scope["__name__"] = function.__module__
    copy = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
    copy.__qualname__ = f"{function.__qualname__}_{digest}"  # names the machine code
    return copy, digest


@cache
def _read(code: CodeType) -> tuple[list[str], str]:
    """Return the names of globals and attributes in some code, and a digest of its instructions."""
    codes = list(_nested(code))
    parts = [(own.co_code, own.co_names, list(map(_literal, own.co_consts))) for own in codes]
    names = dict.fromkeys(name for own in codes for name in own.co_names)
    return list(names), hashlib.sha256(repr(parts).encode()).hexdigest()


def _described(value: Any, callers: tuple[Any, ...]) -> str:
    """numba freezes the constants that a function reads."""
    if isinstance(value, tuple | list):
        return repr((getattr(value, "_fields", ""), [_described(item, callers) for item in value]))
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, int | float | complex | str | bytes | np.generic | None):
        return repr(value)
    for source in ("py_func", "_defn"):  # of numba's own compiled functions and intrinsics
        function = getattr(value, "__dict__", {}).get(source)
        if isinstance(function, FunctionType) and function not in callers:
            return with_callees(function, None, callers)[1]
    return f"{getattr(value, '__name__', type(value).__name__)}{getattr(value, '_fields', '')}"


def _literal(constant: Any) -> Any:
    if isinstance(constant, frozenset):
        return sorted(constant, key=repr)
    return None if isinstance(constant, CodeType) else constant


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _is_own(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _LIBRARIES
