"""Bearer tokens. Their file holds hashes only, and is read again each second while in use."""

import fcntl
import hashlib
import json
import logging
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from graphslam.formats.text import read_text, replacing
from graphslam.model.errors import FormatError, InputError, newer_format
from graphslam_services.refusals import Refusal
from graphslam_services.server.scopes import Scope

VERSION = 2
RIGHTS = {1: ("read", "write"), 2: ("read", "write", "append", "robots")}  # by version
REREAD_S = 1.0  # the longest that a revoked token stays valid

log = logging.getLogger("graphslam.server")


class Tokens:
    """While the file cannot be read, nobody is admitted: it may be hiding a revocation."""

    def __init__(self, path: Path) -> None:
        self._path, self._read_at = path, time.monotonic()
        self._scopes, self._fault = _scopes(path), ""

    def fault(self) -> str:
        """Return why the file is unusable, or nothing."""
        if time.monotonic() - self._read_at > REREAD_S:
            self.reload()
        return self._fault

    def reload(self) -> None:
        self._read_at, before = time.monotonic(), self._fault
        try:
            self._scopes, self._fault = _scopes(self._path), ""
        except FormatError as error:
            self._scopes, self._fault = {}, str(error)
        if self._fault and self._fault != before:
            log.error("tokens_unreadable", extra={"fields": {"message": self._fault}})

    def scope(self, token: str) -> Scope:
        if self.fault():  # BUSY is the reason on which every released client waits and resends
            message = (
                "the server cannot read its file of tokens, and admits nobody until it can; "
                "tell its operator, whose log has the cause"
            )
            raise Refusal("UNAVAILABLE", "BUSY", message)
        if scope := self._scopes.get(_digest(token)):
            return scope
        fault = "does not know this token" if token else "needs a token"
        message = f"the server {fault}; put one from `graphslam token` in GRAPHSLAM_TOKEN"
        raise Refusal("UNAUTHENTICATED", "BAD_TOKEN", message)


def bearer(authorization: str) -> str:
    """Return the token in an Authorization header."""
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def issue(path: Path, scope: Scope) -> str:
    """Return a new token. One that the holder had before ends."""
    token = f"gs_{secrets.token_urlsafe(32)}"
    rights = {right: getattr(scope, right) for right in RIGHTS[2 if scope.append else 1]}
    with _editing(path) as entries:
        entries[scope.holder] = {"sha256": _digest(token), **rights}
    return token


def revoke(path: Path, holder: str) -> None:
    with _editing(path) as entries:
        if entries.pop(holder, None) is None:
            raise InputError(
                f"{path} has no token of {holder!r}; it has {', '.join(entries) or 'none'}"
            )


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _scopes(path: Path) -> dict[str, Scope]:
    return {
        entry["sha256"]: Scope(holder, **{right: entry.get(right, ()) for right in RIGHTS[VERSION]})
        for holder, entry in _entries(path).items()
    }


def _entries(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text)
        version, entries = int(content["version"]), dict(content["tokens"])
    except json.JSONDecodeError as error:
        raise FormatError(
            f"{path}:{error.lineno}: this is no file of tokens, for it is not JSON ({error.msg}); "
            "mend it, or make a new one with `graphslam token`"
        ) from None
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        message = f"{path}: this is no file of tokens; make one with `graphslam token`"
        raise FormatError(message) from None
    if version > VERSION:
        raise newer_format(path, version, VERSION)
    for holder, entry in entries.items():
        if not _is_sound(entry, version):
            raise FormatError(
                f"{path}: the entry of {holder!r} does not fit format {version}; delete it, and "
                "make that token again with `graphslam token`"
            )
    return entries


def _is_sound(entry: Any, version: int) -> bool:
    """An entry that can append must spell out all its rights, lest a typo unbind it."""
    if not isinstance(entry, dict):
        return False
    needed = 2 if "append" in entry or "robots" in entry else 1
    columns = [entry.get(right) for right in RIGHTS[needed]]
    return (
        isinstance(entry.get("sha256"), str)
        and version >= needed
        and all(isinstance(c, list) and all(isinstance(p, str) for p in c) for c in columns)
    )


@contextmanager
def _editing(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the entries, and store them. Editors take turns, or one could undo a revocation."""
    real = Path(os.path.realpath(path))  # a link stays a link
    try:
        folder = os.open(real.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            entries = _entries(path) if real.exists() else {}
            yield entries
            # The lowest version that holds it all, so that older servers read what they can obey.
            version = 2 if any("append" in entry for entry in entries.values()) else 1
            _rewrite(real, json.dumps({"version": version, "tokens": entries}, indent=1) + "\n")
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}; run this as a user who may change the file"
        ) from None


def _rewrite(path: Path, text: str) -> None:
    """Keep the owner, group, mode and access list, by which the server can read the file."""
    old = path.stat() if path.exists() else None
    if not (old and old.st_nlink > 1):  # a new file would leave the other names with the old one
        try:
            with replacing(path) as temporary:
                temporary.touch()
                if old:
                    os.chown(temporary, old.st_uid, old.st_gid)
                    shutil.copystat(path, temporary)
                temporary.write_text(text)
            return
        except PermissionError:  # this user may change the file, perhaps, but not give one away
            pass
    with path.open("w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
