"""Gives a deleted map's space back to the disk, also when the disk is full.

SQLite needs room in its write-ahead log for all that one transaction deletes. So a map goes at
once, and its log follows in slices, between which robots' batches are stored. Each function takes
the writer's connection, outside any transaction.
"""

import logging
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from graphslam_services.store.editor import Editor
from graphslam_services.store.reader import MapRow

SLICE_BYTES = 2**20  # deleted or moved in one transaction, which then takes some 10 ms
RESERVE_BYTES = 8 * 2**20  # held back for deleting: a full write-ahead log of 4 MiB, and a slice
LOG_BYTES = 8 * 2**20  # to which the write-ahead log shrinks again after a large import
ROW_BYTES = 100  # of a log entry beside its message, in its other columns and indices
_INCREMENTAL = 2  # SQLite's code for that mode of auto_vacuum

log = logging.getLogger("graphslam.server")


def prepare(database: sqlite3.Connection) -> None:
    """Let the file shrink. One that could not is rewritten once; its content stays as it is."""
    database.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
    database.execute("PRAGMA secure_delete = FAST")  # some builds would overwrite each freed page
    if _setting(database, "auto_vacuum") != _INCREMENTAL:
        try:
            database.execute(f"PRAGMA auto_vacuum = {_INCREMENTAL}")
            database.execute("VACUUM")
        except sqlite3.OperationalError as error:
            message = f"{error}; deleting frees no disk until a start with room for two copies"
            log.warning("store_not_compacted", extra={"fields": {"message": message}})
    with suppress(sqlite3.OperationalError):
        finish(database)


def delete(database: sqlite3.Connection, editor: Editor, name: str) -> MapRow:
    """Delete a map, but leave its log to `reclaim`. Nobody reads that, as ids are never reused."""
    editor.find(name)
    _reserve(database).unlink(missing_ok=True)
    database.execute("PRAGMA foreign_keys = OFF")
    try:
        with _transaction(database):
            row = editor.delete(name)
            for table, column in database.execute(
                'SELECT t.name, k."from" FROM sqlite_schema t, pragma_foreign_key_list(t.name) k '
                "WHERE k.\"table\" = 'maps' AND t.name != 'changes'"
            ).fetchall():
                database.execute(f"DELETE FROM {table} WHERE {column} = ?", (row.id,))
    finally:
        database.execute("PRAGMA foreign_keys = ON")
    return row


def reclaim(database: sqlite3.Connection) -> bool:
    """Free one slice, and return whether there may be more."""
    if orphans := _orphans(database):
        with _transaction(database):
            database.execute("DELETE FROM changes WHERE map = ? AND revision <= ?", orphans)
    pages = SLICE_BYTES // _setting(database, "page_size")
    free = _setting(database, "auto_vacuum") and _setting(database, "freelist_count")
    if free:  # `execute` would take one step of it, which frees one page
        database.executescript(f"PRAGMA incremental_vacuum({pages})")
    if orphans or free:
        _empty_log(database)
    return bool(orphans or free)


def finish(database: sqlite3.Connection) -> bool:
    """Call this after the last slice. Return whether the space has reached the disk."""
    emptied = _empty_log(database)
    _hold_reserve(database)
    return emptied


def _orphans(database: sqlite3.Connection) -> tuple[int, int] | None:
    """Return a deleted map whose log is not gone yet, and the revision at which a slice ends."""
    found = database.execute(
        "WITH RECURSIVE logged (id) AS (SELECT min(map) FROM changes UNION ALL "
        "SELECT (SELECT min(map) FROM changes WHERE map > id) FROM logged WHERE id IS NOT NULL) "
        "SELECT id FROM logged WHERE id IS NOT NULL AND id NOT IN (SELECT id FROM maps) LIMIT 1"
    ).fetchone()
    if not found:
        return None
    query = "SELECT revision, length(message) FROM changes WHERE map = ? ORDER BY revision LIMIT ?"
    entries = database.execute(query, (found[0], SLICE_BYTES // ROW_BYTES))
    size = last = 0
    with closing(entries):
        for revision, length in entries:
            last, size = revision, size + length + ROW_BYTES
            if size >= SLICE_BYTES:
                break
    return found[0], last


def _empty_log(database: sqlite3.Connection) -> bool:
    """Only now does the file shrink. A reader, such as a backup, is not waited for."""
    patience_ms = _setting(database, "busy_timeout")
    database.execute("PRAGMA busy_timeout = 0")
    try:
        busy, _, _ = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        return not busy
    finally:
        database.execute(f"PRAGMA busy_timeout = {patience_ms}")


def _reserve(database: sqlite3.Connection) -> Path:
    return Path(database.execute("PRAGMA database_list").fetchone()[2]).with_name("reserve")


def _hold_reserve(database: sqlite3.Connection) -> None:
    """Take it only while as much again is free, so that it is never what fills the disk."""
    path = _reserve(database)
    with suppress(OSError, AttributeError):  # not every system has posix_fallocate
        if not path.exists() and shutil.disk_usage(path.parent).free >= 2 * RESERVE_BYTES:
            with path.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, RESERVE_BYTES)


def _setting(database: sqlite3.Connection, name: str) -> int:
    return int(database.execute(f"PRAGMA {name}").fetchone()[0])


@contextmanager
def _transaction(database: sqlite3.Connection) -> Iterator[None]:
    database.execute("BEGIN IMMEDIATE")
    with database:
        yield
