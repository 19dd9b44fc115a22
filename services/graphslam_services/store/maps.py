"""Everything that the service asks of its database. One thread at a time may use a store."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from graphslam.v1 import maps_pb2 as pb
from graphslam.v1.batch_pb2 import Batch
from graphslam.wire.encoding import factor_count
from graphslam_services.refusals import Refusal
from graphslam_services.store.database import connect


class MapRow(NamedTuple):
    id: int
    name: str
    dimension: int
    revision: int
    factor_count: int


class Store:
    def __init__(self, folder: Path) -> None:
        self._database = connect(folder)
        self._execute = self._database.execute

    def close(self) -> None:
        self._database.close()

    def create(self, name: str, dimension: int) -> pb.Map:
        with self._database:
            if self._execute("SELECT 1 FROM maps WHERE name = ?", (name,)).fetchone():
                raise Refusal("ALREADY_EXISTS", "MAP_EXISTS", f"{name} exists; choose another name")
            self._execute("INSERT INTO maps (name, dimension) VALUES (?, ?)", (name, dimension))
        return self.describe(name)

    def find(self, name: str, map_id: int | None = None) -> MapRow:
        """With `map_id`, a map that was made anew under the same name does not count."""
        row = self._execute("SELECT * FROM maps WHERE name = ?", (name,)).fetchone()
        if row is None or map_id not in (None, row[0]):
            message = f"there is no map {name[:140]!r}; create it, or list the maps for their names"
            raise Refusal("NOT_FOUND", "NO_SUCH_MAP", message)
        return MapRow(*row)

    def describe(self, name: str) -> pb.Map:
        row = self.find(name)
        query = "SELECT robot, max(sequence) FROM batches WHERE map = ? GROUP BY robot"
        estimate = self._execute(
            "SELECT message FROM estimates WHERE map = ?", (row.id,)
        ).fetchone()
        return pb.Map(
            name=name,
            dimension=row.dimension,
            revision=row.revision,
            factor_count=row.factor_count,
            sequences=dict(self._execute(query, (row.id,))),
            estimate=pb.Estimate.FromString(estimate[0]) if estimate else None,
        )

    def maps_after(self, name: str) -> Iterator[pb.Map]:
        names = self._execute("SELECT name FROM maps WHERE name > ? ORDER BY name", (name,))
        return (self.describe(found) for (found,) in names.fetchall())

    def delete(self, name: str) -> None:
        with self._database:
            self._execute("DELETE FROM maps WHERE id = ?", (self.find(name).id,))

    def append(self, target: MapRow, batch: Batch) -> pb.Acknowledgement:
        """Store a robot's next batch, or acknowledge an exact repeat again."""
        row, message = (
            self.find(target.name, target.id),
            batch.SerializeToString(deterministic=True),
        )
        robot, sequence = batch.robot, batch.sequence
        query = "SELECT coalesce(max(sequence), 0) FROM batches WHERE map = ? AND robot = ?"
        (last,) = self._execute(query, (row.id, robot)).fetchone()
        cure = f"robot {robot!r} must send batch {last + 1} next"
        if not 1 <= sequence <= last + 1:
            raise Refusal(
                "FAILED_PRECONDITION", "SEQUENCE_GAP", f"got batch {sequence}, but {cure}"
            )
        revision, first = row.revision + 1, row.factor_count
        if sequence <= last:
            revision, first, stored = self._execute(
                "SELECT revision, first_factor_id, message FROM batches "
                "WHERE map = ? AND robot = ? AND sequence = ?",
                (row.id, robot, sequence),
            ).fetchone()
            if stored != message:
                text = f"batch {sequence} is stored with other content; {cure}"
                raise Refusal("ALREADY_EXISTS", "CHANGED_REPEAT", text)
        else:
            with self._database:
                self._execute(
                    "INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?)",
                    (row.id, revision, robot, sequence, first, message),
                )
                self._execute(
                    "UPDATE maps SET revision = ?, factor_count = ? WHERE id = ?",
                    (revision, first + factor_count(batch), row.id),
                )
        return pb.Acknowledgement(
            robot=robot, sequence=sequence, revision=revision, first_factor_id=first
        )

    def batches(self, row: MapRow, after: int = 0) -> Iterator[Batch]:
        """Yield the batches that follow revision `after`, up to the row's revision."""
        query = "SELECT message FROM batches WHERE map = ? AND revision = ?"
        for revision in range(after + 1, row.revision + 1):
            found = self._execute(query, (row.id, revision)).fetchone()
            if found is None:
                raise Refusal("NOT_FOUND", "NO_SUCH_MAP", f"{row.name} was deleted meanwhile")
            yield Batch.FromString(found[0])

    def save_estimate(self, target: MapRow, estimate: pb.Estimate, columns: bytes) -> None:
        with self._database:
            self._execute(
                "REPLACE INTO estimates (map, message, columns) VALUES (?, ?, ?)",
                (self.find(target.name, target.id).id, estimate.SerializeToString(), columns),
            )

    def estimate_id(self, row: MapRow) -> int:
        found = self._execute("SELECT id FROM estimates WHERE map = ?", (row.id,)).fetchone()
        if found is None:
            message = f"{row.name} has no estimate yet; optimise it first"
            raise Refusal("FAILED_PRECONDITION", "NO_ESTIMATE", message)
        return found[0]

    def estimate(self, estimate_id: int) -> tuple[pb.Estimate, bytes]:
        query = "SELECT message, columns FROM estimates WHERE id = ?"
        found = self._execute(query, (estimate_id,)).fetchone()
        if found is None:
            raise Refusal("ABORTED", "ESTIMATE_CHANGED", "the estimate has changed; start again")
        return pb.Estimate.FromString(found[0]), found[1]
