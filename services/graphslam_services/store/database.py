"""The SQLite file: its schema, its version, and the lock on its folder."""

import sqlite3
from contextlib import closing
from pathlib import Path

from graphslam.formats.text import replacing
from graphslam.model.errors import GraphslamError, InputError, newer_format
from graphslam_services.store.migrations import VERSION, migrate

FILE_NAME = "maps.sqlite"
_FIRST_SCHEMA = """
BEGIN;
CREATE TABLE maps (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- never reused, unlike a name
    name TEXT NOT NULL UNIQUE,
    dimension INTEGER NOT NULL,
    request_id TEXT NOT NULL,
    revision INTEGER NOT NULL DEFAULT 0,
    factor_count INTEGER NOT NULL DEFAULT 0,
    late_count INTEGER NOT NULL DEFAULT 0,
    byte_count INTEGER NOT NULL DEFAULT 0,
    settings BLOB NOT NULL DEFAULT x''  -- graphslam.v1.Settings, as the log leaves them
);
CREATE TABLE robots (
    map INTEGER NOT NULL REFERENCES maps ON DELETE CASCADE,
    name TEXT NOT NULL,
    sequence INTEGER NOT NULL DEFAULT 0,  -- 0 if only others have named it
    latest_stamp REAL,
    PRIMARY KEY (map, name)
) WITHOUT ROWID;
CREATE TABLE changes (
    map INTEGER NOT NULL REFERENCES maps ON DELETE CASCADE,
    revision INTEGER NOT NULL,
    robot TEXT,  -- this and the next two are set for batches only
    sequence INTEGER,
    first_factor_id INTEGER,
    factor_count INTEGER NOT NULL,
    late_count INTEGER NOT NULL,
    latest_stamp REAL,  -- of the robot, so far
    message BLOB NOT NULL,  -- graphslam.v1.Change
    crc32 INTEGER NOT NULL,
    PRIMARY KEY (map, revision),
    UNIQUE (map, robot, sequence)
);
CREATE TRIGGER tally AFTER INSERT ON changes BEGIN
    UPDATE maps SET
        revision = new.revision,
        factor_count = factor_count + new.factor_count,
        late_count = late_count + new.late_count,
        byte_count = byte_count + length(new.message)
    WHERE id = new.map;
    UPDATE robots SET sequence = new.sequence, latest_stamp = new.latest_stamp
    WHERE map = new.map AND name = new.robot;
END;
CREATE TABLE jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    request_id TEXT NOT NULL,
    open INTEGER NOT NULL,
    message BLOB NOT NULL  -- graphslam.v1.Job
);
CREATE INDEX jobs_by_request ON jobs (request_id);
CREATE TABLE checkpoints (
    map INTEGER PRIMARY KEY REFERENCES maps ON DELETE CASCADE,
    revision INTEGER NOT NULL,
    estimate BLOB NOT NULL,  -- graphslam.v1.Estimate
    solution BLOB NOT NULL  -- see Checkpoint
);
PRAGMA user_version = 1;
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


def connect(folder: Path, *, check: bool = False) -> sqlite3.Connection:
    """Open the store, or make it. A commit has reached the disk when it returns.

    `check` reads the whole file for damage first, and migrates it. That is for the holder of the
    folder's lock: a server of an earlier release may be using the store that a backup opens.
    """
    path = folder / FILE_NAME
    try:
        database = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            database.close()
            raise newer_format(path, version, VERSION)
        if check and (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        for setting in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
            database.execute(f"PRAGMA {setting}")
        if version == 0:
            database.executescript(_FIRST_SCHEMA)
        if check or version == 0:
            migrate(database, version or 1)
    except sqlite3.OperationalError as error:
        raise GraphslamError(
            f"cannot open {path}: {error}; check that its disk has room and may be written"
        ) from None
    except sqlite3.Error as error:
        raise GraphslamError(f"{path} is damaged: {error}; restore it from a backup") from None
    return database


def back_up(folder: Path, target: Path) -> None:
    """Copy one moment of the store into a new data folder, whether or not a server is using it."""
    if not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} holds no {FILE_NAME}; pass the server's --data folder")
    if (target / FILE_NAME).exists():
        raise InputError(f"{target} already holds a store; name a new folder")
    with (
        closing(lock_folder(target)),
        closing(connect(folder)) as database,
        replacing(target / FILE_NAME) as temporary,
    ):
        try:
            database.execute("VACUUM INTO ?", (str(temporary.resolve()),))
        except sqlite3.Error as error:
            raise GraphslamError(f"cannot copy the store to {target}: {error}") from None
