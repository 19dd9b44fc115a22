"""A store of format 1 becomes one of today's. tests/releases checks that its content is whole."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from graphslam import GraphslamError
from graphslam.v1.batch_pb2 import RUN_START_DETECT, Run
from graphslam.wire.encoding import encode_small
from graphslam_services.limits import Limits
from graphslam_services.store import migrations
from graphslam_services.store.database import FILE_NAME, back_up, connect
from graphslam_services.store.editor import Editor
from tests.worlds import chain

RELEASED = Path(__file__).parents[1] / "releases" / "0.1.0" / FILE_NAME


@pytest.fixture
def folder(tmp_path):
    shutil.copyfile(RELEASED, tmp_path / FILE_NAME)
    return tmp_path


def version_of(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_a_backup_migrates_nothing_and_its_maps_get_the_same_identities(folder):
    back_up(folder, backup := folder / "backup")
    assert version_of(folder) == version_of(backup) == 1
    identities = []
    for data in (folder, backup):
        with closing(connect(data, check=True)) as database:
            identities.append({uid for (uid,) in database.execute("SELECT uid FROM maps")})
        assert version_of(data) == migrations.VERSION
    assert identities[0] == identities[1]
    assert len(identities[0]) == 3


@pytest.mark.parametrize(("start", "offset"), [(0, 10**6), (9, 0)])
def test_the_indices_that_robots_have_used_are_known(folder, start, offset):
    with closing(connect(folder, check=True)) as database:
        editor = Editor(database, Limits())
        row, described = editor.describe("maps/yard")
        batch = encode_small(chain(1, start=start), "rover")[0]
        batch.sequence = described.sequences["rover"] + 1
        batch.run.CopyFrom(Run(id=7, start=RUN_START_DETECT))
        assert editor.add_batch(row, batch).index_offset == offset


def test_a_migration_that_fails_changes_nothing(folder, monkeypatch):
    def run_out_of_room(_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(migrations, "_STEPS", [*migrations._STEPS, run_out_of_room])
        with pytest.raises(GraphslamError, match="has room"):
            connect(folder, check=True)
    assert version_of(folder) == 1
    connect(folder, check=True).close()
    assert version_of(folder) == migrations.VERSION
