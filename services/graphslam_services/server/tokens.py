"""Bearer tokens. Their file holds hashes only, and is read again each second while in use."""

import hashlib
import json
import logging
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from graphslam.formats.text import read_text, replacing
from graphslam.model.errors import FormatError, InputError, newer_format
from graphslam_services.refusals import Refusal

VERSION = 1
REREAD_S = 1.0


@dataclass(frozen=True)
class Scope:
    """Patterns of map ids, such as "yard-*". Whoever may write a map may read it."""

    holder: str
    read: Sequence[str] = ()
    write: Sequence[str] = ()

    def allows(self, name: str, *, write: bool = False) -> bool:
        patterns = self.write if write else (*self.read, *self.write)
        return any(fnmatchcase(name.removeprefix("maps/"), pattern) for pattern in patterns)

    def require(self, name: str, *, write: bool = False) -> None:
        if not self.allows(name, write=write):
            verb = "write" if write else "read"
            message = f"this token may not {verb} {name[:140]!r}; ask for one with --{verb}"
            raise Refusal("PERMISSION_DENIED", "OUT_OF_SCOPE", message)


ANYONE = Scope("anyone", write=["*"])


class Tokens:
    def __init__(self, path: Path) -> None:
        self._path, self._read_at = path, time.monotonic()
        self._scopes = _scopes(path)

    def scope(self, token: str) -> Scope:
        if time.monotonic() - self._read_at > REREAD_S:
            self._read_at = time.monotonic()
            try:
                self._scopes = _scopes(self._path)
            except FormatError as error:  # perhaps an editor is halfway through saving it
                fields = {"message": str(error)}
                logging.getLogger("graphslam.server").warning(
                    "tokens_kept", extra={"fields": fields}
                )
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
    token, entries = f"gs_{secrets.token_urlsafe(32)}", _entries(path) if path.exists() else {}
    entry = {"sha256": _digest(token), "read": scope.read, "write": scope.write}
    _store(path, entries | {scope.holder: entry})
    return token


def revoke(path: Path, holder: str) -> None:
    entries = _entries(path)
    if entries.pop(holder, None) is None:
        raise InputError(
            f"{path} has no token of {holder!r}; it has {', '.join(entries) or 'none'}"
        )
    _store(path, entries)


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _scopes(path: Path) -> dict[str, Scope]:
    return {e["sha256"]: Scope(name, e["read"], e["write"]) for name, e in _entries(path).items()}


def _entries(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text)
        version, entries = int(content["version"]), dict(content["tokens"])
        sound = version > VERSION or all(
            isinstance(entry["sha256"], str)
            and all(isinstance(pattern, str) for pattern in entry["read"] + entry["write"] + [])
            for entry in entries.values()
        )
    except (ValueError, LookupError, TypeError):
        sound = False
    if not sound:
        raise FormatError(f"{path}: this is no file of tokens; make one with `graphslam token`")
    if version > VERSION:
        raise newer_format(path, version, VERSION)
    return entries


def _store(path: Path, entries: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps({"version": VERSION, "tokens": entries}, indent=1) + "\n")
