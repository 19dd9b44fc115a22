"""A spool loses nothing in silence, whatever happens to its robot, its file or its map."""

import json
import os
import random
import shutil
import struct
import subprocess
import sys
import zlib
from contextlib import closing
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import FormatError, InputError, Kind
from graphslam.client import Client, RequestError, ServiceError, outbox, spool_file
from graphslam.client.spool import Spool
from graphslam.client.spool_repair import open_spool
from graphslam.v1.batch_pb2 import Batch
from graphslam.v1.maps_pb2 import AddBatchRequest
from graphslam.wire.encoding import encode_small
from tests.commands import run
from tests.service.helpers import eventually, setback_of
from tests.worlds import chain

RELEASED = Path(__file__).parents[1] / "releases" / "0.1.0" / "robot.spool"


@pytest.fixture
def spool(tmp_path):
    return tmp_path / "robot.spool"


@pytest.fixture
def offline(proxy):
    """A client whose link is down until the test says otherwise."""
    proxy.passing = False
    with Client(proxy.address) as robot:
        yield robot


def drive(stream, start, end):
    return [stream.send(chain(1, start=index)) for index in range(start, end)]


def leave_waiting(offline, name, spool, start, end):
    with closing(offline.stream(name, spool=spool)) as stream:
        drive(stream, start, end)


def deliver(client, name, spool):
    with client.stream(name, spool=spool):
        pass


def steps_in(client, name):
    return client.result(name).graph.factors[Kind.ODOMETRY].variables[:, 0].tolist()


def listing(spool, *options):
    return json.loads(run("spool", spool, *options, "--json").splitlines()[-1])


def test_a_spool_outlives_its_robot(proxy, client, name, spool):
    proxy.passing = False
    code = f"""
import os, sys
from graphslam.client import Client
from tests.worlds import chain
stream = Client({proxy.address!r}).stream({name!r}, spool={str(spool)!r})
receipts = [stream.send(chain(1, start=int(sys.argv[1]) + k)) for k in range(20)]
if sys.argv[1] != "0":
    receipts[3].result()
os.kill(os.getpid(), 9)
"""
    for start in (0, 20):
        assert subprocess.run([sys.executable, "-c", code, str(start)]).returncode == -9
        spool.write_bytes(spool.read_bytes() + b"\x40\0\0\0torn")
        if not proxy.passing:
            with pytest.raises(InputError, match="holds batches of robot 'robot'"):
                client.stream(name, robot="other", spool=spool)
        proxy.passing = True
    with client.stream(name, spool=spool), pytest.raises(InputError, match="another stream"):
        client.stream(name, spool=spool)
    assert steps_in(client, name) == [*range(40)]
    assert listing(spool)["waiting"] == 0


def test_a_spool_is_trimmed_and_keeps_its_numbering(client, offline, name, spool, monkeypatch):
    monkeypatch.setattr(outbox, "KEPT_BYTES", 1000)
    with client.stream(name, spool=spool) as stream:
        for start in range(0, 60, 10):
            drive(stream, start, start + 10)[-1].result()
            assert spool.stat().st_size <= spool_file.RECORDS_START + 2200
    assert listing(spool)["acknowledged"] > 3
    leave_waiting(offline, name, spool, 60, 61)
    deliver(client, name, spool)
    client.add(name, chain(1, start=61))
    with client.stream(name, spool=spool) as stream:
        drive(stream, 62, 63)
    assert steps_in(client, name) == [*range(63)]


def test_another_file_is_left_alone(client, name, spool):
    spool.write_text("mine")
    with pytest.raises(InputError, match="no spool"):
        client.stream(name, spool=spool)
    assert "no spool" in run("spool", spool, "--set-aside", "all", status=2)
    assert spool.read_text() == "mine"
    spool.write_text(json.dumps({"version": 9}))
    assert "has format 9" in run("spool", spool, status=2)
    assert "no such file" in run("spool", spool.with_name("absent"), status=2)


def first_format(owner, batches, before=None):
    """A spool as release 0.1.0 wrote it."""
    header = json.dumps({"format": "graphslam spool", "version": 1, "before": before} | owner)
    records = (struct.pack("<II", len(batch), zlib.crc32(batch)) + batch for batch in batches)
    return header.ljust(2047).encode() + b"\n" + b"".join(records)


def spoilt(whole, rng, count):
    """Yield a file with a flipped bit or a zeroed sector: near both ends, and anywhere."""
    for trial in range(count):
        data, size = bytearray(whole), len(whole)
        at = rng.randrange(*[(0, size), (0, size), (size - 600, size), (0, 300)][trial // 2 % 4])
        if trial % 2:
            data[at] ^= 1 << rng.randrange(8)
        else:
            sector = rng.choice([512, 4096])
            start = at // sector * sector
            data[start : start + sector] = bytes(len(data[start : start + sector]))
        yield bytes(data)


@pytest.mark.parametrize("version", [1, 2])
def test_damage_at_200_places_loses_nothing_in_silence(spool, caplog, version):
    owner, count = {"map": "m", "robot": "robot", "dimension": 2}, 200
    batches = [encode_small(chain(1, start=k), "robot")[0] for k in range(count)]
    batches = [batch.SerializeToString() for batch in batches]
    if version == 1:
        spool.write_bytes(first_format(owner, batches))
    else:
        with closing(Spool(spool, owner)) as fresh:
            fresh.append(batches)

    def waiting():
        with closing(Spool(spool, owner)) as opened:
            return [opened.get(p) for p in range(opened.progress.acknowledged, opened.end)]

    outcomes = dict.fromkeys(["whole", "refused", "warned"], 0)
    rng = random.Random(int(os.environ.get("GRAPHSLAM_SEED", 0)))
    for data in spoilt(spool.read_bytes(), rng, 200):
        spool.write_bytes(data)
        caplog.clear()
        try:
            found = waiting()
        except InputError as error:
            assert spool.read_bytes() == data
            outcomes["refused"] += 1
            if "--set-aside damaged" in str(error):
                with open_spool(spool, to_change=True) as opened:
                    (copy,) = opened.set_aside([])
                assert copy.read_bytes() == data
                copy.unlink()
                found = waiting()
                rest = [batch for batch in found if not Batch.FromString(batch).missing]
                assert rest == sorted(set(rest), key=batches.index)
                assert count - 2 - 4096 // len(batches[0]) <= len(rest) < len(found)
                assert version == 1 or len(found) == count
            else:
                assert version == 1  # which has one header, and no checksum on that
        else:
            if found == batches:
                outcomes["whole"] += 1
            else:  # format 1 cannot tell a damaged end from a torn one
                assert (version, found) == (1, batches[: len(found)])
                assert "may be lost" in caplog.text
                outcomes["warned"] += 1
    print(outcomes)
    assert outcomes["refused"] > 50


@pytest.mark.parametrize("tail", ["cut", "zeros"])
def test_only_what_was_never_synced_counts_as_torn(client, offline, name, spool, caplog, tail):
    leave_waiting(offline, name, spool, 0, 20)
    whole = spool.read_bytes()
    spool.write_bytes(whole[:-50] + bytes(50 * (tail == "zeros")))
    with pytest.raises(FormatError, match="first at its batch 20"):
        client.stream(name, spool=spool)
    spool.write_bytes(
        whole + (spool_file.record(20, b"x" * 99)[:50] if tail == "cut" else bytes(900))
    )
    deliver(client, name, spool)
    assert "a crash cut short" in caplog.text
    assert steps_in(client, name) == [*range(20)]


def test_after_damage_the_rest_is_delivered_and_the_map_knows(client, offline, name, spool):
    leave_waiting(offline, name, spool, 0, 100)
    data = bytearray(spool.read_bytes())
    data[10240:10752] = bytes(512)
    spool.write_bytes(data)
    with pytest.raises(FormatError, match="is damaged"):
        client.stream(name, spool=spool)
    lost = [b["number"] - 1 for b in listing(spool)["batches"] if b["state"] == "damaged"]
    assert "add --set-aside damaged" in run("spool", spool, "--set-aside", 1, status=2)
    assert f"lacks {len(lost)} batches" in run("spool", spool, "-o", spool.with_suffix(".g2o"))
    run("spool", spool, "--set-aside", "damaged")
    deliver(client, name, spool)
    assert 4 <= len(lost) <= 5
    assert steps_in(client, name) == [step for step in range(100) if step not in lost]
    assert client.get_map(name).missing_batches == {"robot": len(lost)}


def test_damage_under_an_open_stream_is_raised(proxy, offline, name, spool):
    with closing(offline.stream(name, spool=spool)) as stream:
        first, second, _ = drive(stream, 0, 3)
        with spool.open("r+b") as file:
            file.seek(spool_file.RECORDS_START + 200)
            file.write(b"??")
        proxy.passing = True
        with pytest.raises(FormatError, match="its batch 2"):
            stream.flush()
    assert first.result().tolist() == [0]
    assert isinstance(second.exception(), FormatError)


def test_a_refused_batch_is_listed_exported_and_set_aside(client, address, offline, name, spool):
    crowd = chain(1, start=5)
    for other in range(2001):  # more robots than a map may have
        crowd.add_poses(100 + other, robot=f"r{other}", indices=0)
    with closing(offline.stream(name, spool=spool)) as stream:
        drive(stream, 0, 5)
        stream.send(crowd)
        drive(stream, 6, 9)
    spool.chmod(0o640)
    for _ in range(2):
        with pytest.raises(ServiceError, match=r"limit robots.*its batch 6 on; `graphslam spool"):
            deliver(client, name, spool)
    assert client.get_map(name).factor_count == 5

    assert "limit robots" in run("spool", spool)
    assert [entry["poses"] for entry in listing(spool)["batches"]] == [
        [k, k + 1] for k in (5, 6, 7, 8)
    ]
    run("spool", spool, "-o", exported := spool.with_suffix(".slam"))
    assert graphslam.read(exported).factor_count == 4
    for choice in ("5", "10", "7-6", "first"):
        assert "batches 6 to 9 wait" in run("spool", spool, "--set-aside", choice, status=2)
    (aside,) = listing(spool, "--set-aside", 6)["written"]
    assert listing(spool, "--set-aside", 6)["written"] == []
    assert [entry["poses"] for entry in listing(aside)["batches"]] == [[5, 6]]
    assert spool.stat().st_mode & 0o777 == 0o640
    with client.stream(name, spool=spool):
        assert "another stream" in run("spool", spool, "--set-aside", "all", status=2)
    assert steps_in(client, name) == [0, 1, 2, 3, 4, 6, 7, 8]
    assert "batches missing: 1 of robot" in run("maps", "--server", address)


def test_setting_aside_what_the_map_has_doubles_nothing(client, offline, name, spool):
    with client.stream(name, spool=spool) as stream:
        drive(stream, 0, 2)
    with closing(Spool(spool, {"map": name, "robot": "robot", "dimension": 2})) as opened:
        opened.progress.unbound = None
        opened.wait_from(0)  # as if the acknowledgements had been lost
    leave_waiting(offline, name, spool, 2, 4)
    run("spool", spool, "--set-aside", 1)
    deliver(client, name, spool)
    assert (steps_in(client, name), client.get_map(name).missing_batches) == ([0, 1, 2, 3], {})


def test_an_export_keeps_two_runs_apart(offline, name, spool):
    for _ in range(2):
        leave_waiting(offline, name, spool, 0, 2)
    run("spool", spool, "-o", exported := spool.with_suffix(".g2o"))
    assert graphslam.read(exported).poses.ids.tolist() == [0, 1, 2, 10**6, 10**6 + 1, 10**6 + 2]


@pytest.mark.parametrize("made_again", [False, True])
def test_a_deleted_maps_batches_reach_no_other(proxy, client, name, spool, made_again):
    with Client(proxy.address) as robot, closing(robot.stream(name, spool=spool)) as stream:
        drive(stream, 0, 3)[-1].result()
        proxy.passing = False
        proxy.cut()
        drive(stream, 3, 5)
    client.delete_map(name)
    if made_again:
        client.create_map(name)
    with pytest.raises(RequestError, match=r"has been deleted.*keeps 2 batches"):
        deliver(client, name, spool)
    run("spool", spool, "--set-aside", "all")
    with client.stream(name, spool=spool) as stream:
        drive(stream, 7, 8)
    assert (steps_in(client, name), client.get_map(name).sequences) == ([7], {"robot": 1})


@pytest.mark.parametrize("spooled", [True, False])
@pytest.mark.parametrize(("kept_bytes", "missing"), [(10_000, 0), (0, 1)])
def test_what_a_restore_took_is_sent_again_or_reported(
    proxy, client, name, spool, caplog, monkeypatch, spooled, kept_bytes, missing
):
    """To go back to an export is to restore one map. test_sequences.py restores whole stores."""
    monkeypatch.setattr(outbox, "KEPT_BYTES", kept_bytes)
    backup, options = spool.with_suffix(".slam"), {"spool": spool} if spooled else {}
    with Client(proxy.address) as robot, robot.stream(name, **options) as stream:
        drive(stream, 0, 3)[-1].result()
        client.export_map(name, backup)
        drive(stream, 3, 5)[-1].result()
        proxy.passing = False
        proxy.cut()
        client.delete_map(name)
        client.import_map(name, backup)
        drive(stream, 5, 6)
        proxy.passing = True
    assert steps_in(client, name) == [0, 1, 2, *range(3 + missing, 6)]
    info = client.get_map(name)
    assert stream.missing_batches == info.missing_batches.get("robot", 0) == missing
    assert ("lost batches 4 to 4" in caplog.text) == bool(missing)
    assert any("lacks 1 batches" in warning for warning in info.warnings) == bool(missing)
    client.export_map(name, backup)
    assert client.import_map(f"{name}-copy", backup).missing_batches == info.missing_batches


def test_a_later_stream_makes_up_for_a_restore(client, name, spool):
    for start in (0, 3):
        with client.stream(name, spool=spool) as stream:
            drive(stream, start, start + 3)
        client.export_map(name, spool.with_name(f"{start}.slam"))
    client.delete_map(name)
    client.import_map(name, spool.with_name("0.slam"))
    deliver(client, name, spool)
    assert steps_in(client, name) == [*range(6)]


def test_a_spooled_stream_waits_for_the_thaw(client, name, spool):
    with client.stream(name, spool=spool) as stream:
        drive(stream, 0, 2)[-1].result()
        client.configure(name, frozen=True)
        receipts = drive(stream, 2, 20)
        eventually(lambda: "is frozen" in setback_of(stream))
        receipts += drive(stream, 20, 22)
        assert not any(receipt.done() for receipt in receipts)
        client.configure(name, frozen=False)
    assert steps_in(client, name) == [*range(22)]
    client.configure(name, frozen=True)
    with pytest.raises(RequestError, match="is frozen"), client.stream(name) as unspooled:
        drive(unspooled, 22, 23)


def test_the_first_format_is_migrated_with_its_numbers(client, stub, name, spool):
    batches = [encode_small(chain(1, start=k), "robot")[0] for k in range(6)]
    owner = {"map": name, "robot": "robot", "dimension": 2}
    spool.write_bytes(first_format(owner, [b.SerializeToString() for b in batches[2:]], before=2))
    client.create_map(name)
    for batch in batches[:4]:  # of which the spool still has two
        batch.sequence = client.get_map(name).revision + 1
        stub.AddBatch(AddBatchRequest(parent=f"maps/{name}", batch=batch))
    with client.stream(name, spool=spool) as stream:
        drive(stream, 6, 7)
    assert steps_in(client, name) == [*range(7)]
    assert listing(spool)["format"] == 2


def test_the_command_reads_what_the_first_release_wrote(spool):
    shutil.copy(RELEASED, spool)
    found = listing(spool, "-o", spool.with_suffix(".slam"))
    assert (found["map"], found["format"], found["waiting"]) == ("spooled", 1, 2)
    assert spool.read_bytes() == RELEASED.read_bytes()
    solved = graphslam.optimize(graphslam.read(spool.with_suffix(".slam")))
    assert_allclose(solved.poses.values[:, 0], [0, 1, 2, 3], atol=1e-9)
