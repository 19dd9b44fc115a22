"""Every change to the store. The writer runs each inside a transaction."""

import math
import sqlite3
import zlib
from collections.abc import Iterable

from graphslam.v1.batch_pb2 import Batch, Change, TrustChange
from graphslam.v1.maps_pb2 import Acknowledgement
from graphslam.wire.decoding import check_trust
from graphslam.wire.encoding import factor_count
from graphslam_services.limits import Limits
from graphslam_services.refusals import Refusal
from graphslam_services.store.checkpoint import Checkpoint
from graphslam_services.store.reader import MapRow, Reader


class Editor(Reader):
    def __init__(self, database: sqlite3.Connection, limits: Limits) -> None:
        super().__init__(database)
        self._limits = limits

    def create(
        self,
        name: str,
        dimension: int,
        request_id: str,
        log: Iterable[bytes] = (),
        checkpoint: Checkpoint | None = None,
    ) -> MapRow:
        """Make a map, with the serialised changes of a log that is known to decode."""
        made_by = self._execute("SELECT request_id FROM maps WHERE name = ?", (name,)).fetchone()
        if made_by and request_id and made_by[0] == request_id:
            return self.find(name)
        if made_by:
            raise Refusal("ALREADY_EXISTS", "MAP_EXISTS", f"{name} exists; choose another name")
        self._limits.check("maps", self._execute("SELECT count(*) + 1 FROM maps").fetchone()[0])
        self._execute(
            "INSERT INTO maps (name, dimension, request_id) VALUES (?, ?, ?)",
            (name, dimension, request_id),
        )
        row = self.find(name)
        for change in map(Change.FromString, log):
            if change.HasField("batch"):
                self.add_batch(row, change.batch)
            else:
                self.set_trust(row, change.trust)
        if checkpoint:
            self.save(row, checkpoint)
        return self.find(name)

    def delete(self, name: str) -> MapRow:
        row = self.find(name)
        self._execute("DELETE FROM maps WHERE id = ?", (row.id,))
        return row

    def add_batch(self, target: MapRow, batch: Batch) -> Acknowledgement:
        """Store a robot's next batch, or acknowledge an exact repeat again."""
        row = self.find(target.name, target.id)
        message = Change(batch=batch).SerializeToString(deterministic=True)
        robot, sequence = batch.robot, batch.sequence
        query = "SELECT sequence, latest_stamp FROM robots WHERE map = ? AND name = ?"
        last, latest = self._execute(query, (row.id, robot)).fetchone() or (0, None)
        cure = f"robot {robot!r} must send batch {last + 1} next"
        if not 1 <= sequence <= last + 1:
            raise Refusal(
                "FAILED_PRECONDITION", "SEQUENCE_GAP", f"got batch {sequence}, but {cure}"
            )
        revision, first = row.revision + 1, row.factor_count
        if sequence <= last:
            revision, first, stored = self._execute(
                "SELECT revision, first_factor_id, message FROM changes "
                "WHERE map = ? AND robot = ? AND sequence = ?",
                (row.id, robot, sequence),
            ).fetchone()
            if stored != message:
                text = f"batch {sequence} is stored with other content; {cure}"
                raise Refusal("ALREADY_EXISTS", "CHANGED_REPEAT", text)
        else:
            if not last or batch.other_robots:
                self._enrol(row, {robot, *batch.other_robots})
            late, latest = _late_stamps(batch, -math.inf if latest is None else latest)
            self._execute(
                "UPDATE robots SET sequence = ?, latest_stamp = ? WHERE map = ? AND name = ?",
                (sequence, latest, row.id, robot),
            )
            self._log(row, message, (robot, sequence, first), factor_count(batch), late)
        return Acknowledgement(
            robot=robot, sequence=sequence, revision=revision, first_factor_id=first
        )

    def set_trust(self, target: MapRow, change: TrustChange) -> int:
        """Return the new revision."""
        row = self.find(target.name, target.id)
        check_trust(change, row.factor_count)
        self._log(row, Change(trust=change).SerializeToString(), (None, None, None))
        return row.revision + 1

    def save(self, target: MapRow, checkpoint: Checkpoint) -> None:
        """Keep a checkpoint, unless there is a later one."""
        self._execute(
            "INSERT INTO checkpoints VALUES (?, ?, ?, ?) ON CONFLICT (map) DO UPDATE SET "
            "revision = excluded.revision, estimate = excluded.estimate, "
            "solution = excluded.solution WHERE excluded.revision >= revision",
            (self.find(target.name, target.id).id, *checkpoint),
        )

    def _enrol(self, row: MapRow, robots: set[str]) -> None:
        rows = [(row.id, robot) for robot in robots]
        query = "INSERT OR IGNORE INTO robots (map, name) VALUES (?, ?)"
        if self._database.executemany(query, rows).rowcount:
            query = "SELECT count(*) FROM robots WHERE map = ?"
            self._limits.check("robots", self._execute(query, (row.id,)).fetchone()[0])

    def _log(
        self,
        row: MapRow,
        message: bytes,
        sender: tuple[object, ...],
        factors: int = 0,
        late: int = 0,
    ) -> None:
        size = row.byte_count + len(message)
        self._limits.check("map_bytes", size)
        self._execute(
            "INSERT INTO changes VALUES (?, ?, ?, ?, ?, ?, ?)",
            (row.id, row.revision + 1, *sender, message, zlib.crc32(message)),
        )
        self._execute(
            "UPDATE maps SET revision = ?, factor_count = ?, late_count = ?, byte_count = ? "
            "WHERE id = ?",
            (row.revision + 1, row.factor_count + factors, row.late_count + late, size, row.id),
        )


def _late_stamps(batch: Batch, latest: float) -> tuple[int, float]:
    """Count the sender's stamps that lie before an earlier one, and return the latest too."""
    late, stamps = 0, batch.poses.stamps[:]
    for stamp, owner in zip(stamps, batch.poses.keys.robots[:] or [0] * len(stamps), strict=False):
        if not owner:
            late += stamp < latest
            latest = max(latest, stamp)  # NaN loses as the second argument
    return late, latest
