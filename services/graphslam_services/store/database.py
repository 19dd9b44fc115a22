"""The SQLite file: its schema, its version, and the lock on its folder."""

import sqlite3
from pathlib import Path

from graphslam.errors import GraphslamError, InputError

VERSION = 1
FILE_NAME = "maps.sqlite"
_SCHEMA = f"""
BEGIN;
CREATE TABLE maps (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- never reused, unlike a name
    name TEXT NOT NULL UNIQUE,
    dimension INTEGER NOT NULL,
    revision INTEGER NOT NULL DEFAULT 0,
    factor_count INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE batches (
    map INTEGER NOT NULL REFERENCES maps ON DELETE CASCADE,
    revision INTEGER NOT NULL,
    robot TEXT NOT NULL,
    sequence INTEGER NOT NULL,
    first_factor_id INTEGER NOT NULL,
    message BLOB NOT NULL,  -- graphslam.v1.Batch
    PRIMARY KEY (map, revision),
    UNIQUE (map, robot, sequence)
);
CREATE TABLE estimates (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    map INTEGER NOT NULL UNIQUE REFERENCES maps ON DELETE CASCADE,
    message BLOB NOT NULL,  -- graphslam.v1.Estimate
    columns BLOB NOT NULL  -- named arrays, as .npz
);
PRAGMA user_version = {VERSION};
COMMIT;
"""


def lock_folder(folder: Path) -> sqlite3.Connection:
    """Hold the folder until the connection is closed or the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=2, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot keep data in {folder}: {error}; choose another --data") from None
    try:
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        lock.close()
        raise InputError(
            f"another server uses {folder}; stop it, or choose another --data"
        ) from None
    return lock


def connect(folder: Path) -> sqlite3.Connection:
    """Open the store, or make it. A commit has reached the disk when it returns."""
    path = folder / FILE_NAME
    try:
        database = sqlite3.connect(path, check_same_thread=False)
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            database.close()
            raise InputError(
                f"{path} has format {version}, and this graphslam reads up to {VERSION}; upgrade it"
            )
        for setting in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
            database.execute(f"PRAGMA {setting}")
        if version == 0:
            database.executescript(_SCHEMA)
    except sqlite3.Error as error:
        raise GraphslamError(f"cannot open {path}: {error}; restore it from a backup") from None
    return database
