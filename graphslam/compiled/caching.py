"""Machine code on disk.

numba's own cache checks a kernel against its file only, so it would go on running the old code of
a function that is inlined from another file. This one is keyed on all that the kernel inlines.
"""

import logging
import pickle
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.runtime import rtsys

_LONGEST_WAIT_S = 60  # for another process's compiling, as that process may have been suspended
# Importing all that numba needs to compile would be a third of a command's time. In this version,
# cached code is known to load without it.
_LOADS_WITHOUT_COMPILER = numba.version_info.short == (0, 68)


class KernelCache(caching.NullCache):
    """Of several processes that lack a kernel, one compiles it, and the others wait for that."""

    def __init__(self, function: Any, digest: str, *, bare: bool) -> None:
        """A `bare` kernel calls nothing of numba's run time but its mathematics."""
        module, python = function.__module__.rpartition(".")[2], sys.implementation.cache_tag
        self._function, self._name = function, f"{module}.{function.__name__}-{digest}.{python}"
        self._turn, self._quick = ExitStack(), bare and _LOADS_WITHOUT_COMPILER

    @property
    def cache_path(self) -> str:
        return self._files.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        if found := self._load(signature, context):
            return found
        self._await_turn()
        if found := self._load(signature, context):
            self._turn.close()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with self._turn, suppress(OSError):  # a full disk costs only the next run's time
            self._files.save_overload(signature, compiled)

    def release(self) -> None:
        """Let the other processes go on, after compiling has failed."""
        self._turn.close()

    @cached_property
    def _files(self) -> Any:
        try:
            files = _Files(self._function)
        except RuntimeError:  # neither the package's folder nor the user's cache folder is writable
            numba.config.CACHE_DIR = _scratch_folder().name
            files = _Files(self._function)
        files._cache_file = caching.IndexDataCacheFile(files.cache_path, self._name, None)
        return files

    def _load(self, signature: Any, context: Any) -> Any:
        load = self._files._load_overload if self._quick else self._files.load_overload
        try:
            return load(signature, context)
        except (ImportError, AttributeError, TypeError, EOFError, pickle.UnpicklingError):
            self._files.flush()  # another version left it, or a power cut tore it
            return None

    def _await_turn(self) -> None:
        self._turn.close()
        with suppress(ImportError, OSError):  # without locks, each process compiles
            import fcntl

            path = Path(self.cache_path, f"{self._name}.lock")
            lock = self._turn.enter_context(path.open("w"))
            give_up = time.monotonic() + _LONGEST_WAIT_S
            while time.monotonic() < give_up:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                time.sleep(0.05)


class _Files(caching.FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """The files' name stands for the code. numba's key would pickle the closure."""
        return signature, codegen.magic_tuple()


@cache
def _scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    logging.getLogger("graphslam").warning(
        "No cache folder is writable, so every run compiles. Set NUMBA_CACHE_DIR to one that is."
    )
    return tempfile.TemporaryDirectory(prefix="graphslam-")
