"""The file of tokens: editing it keeps it readable, and a server that cannot read it is closed."""

import hashlib
import json
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from graphslam import FormatError
from graphslam.client import Client, RequestError, ServiceError
from graphslam_services.server import tokens
from graphslam_services.server.child import child_server
from tests.commands import run
from tests.service.helpers import eventually
from tests.service.observing import is_serving, logged
from tests.worlds import chain


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tokens.json"


def issue(path, holder, *scope):
    return run("token", holder, "--tokens", path, *(scope or ["--write", "*"])).strip()


def holders(path):
    return set(json.loads(path.read_text())["tokens"])


@pytest.mark.parametrize("edit", [["--revoke"], ["--read", "yard"]])
def test_an_edit_keeps_the_files_mode_and_owner(path, edit):
    issue(path, "rover")
    owner = (
        (4321, 8765) if os.geteuid() == 0 else (os.geteuid(), [os.getegid(), *os.getgroups()][-1])
    )
    os.chown(path, *owner)
    path.chmod(0o640)
    issue(path, "rover", *edit)
    after = path.stat()
    assert (stat.S_IMODE(after.st_mode), after.st_uid, after.st_gid) == (0o640, *owner)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_edit_through_a_link_reaches_the_file(path, link):
    issue(path, "rover")
    link(path, path.with_name("link"))
    issue(path.with_name("link"), "rover", "--revoke")
    assert holders(path) == set()


def test_edits_at_the_same_time_all_count(path):
    old, new = ([f"{age}{k}" for k in range(12)] for age in ("old", "new"))
    for holder in old:
        tokens.issue(path, tokens.Scope(holder, ["*"]))
    with ThreadPoolExecutor(8) as pool:
        for going, coming in zip(old, new, strict=True):
            pool.submit(tokens.revoke, path, going)
            pool.submit(tokens.issue, path, tokens.Scope(coming, ["*"]))
    assert holders(path) == set(new)


def test_a_server_that_cannot_read_the_file_admits_nobody(path, tmp_path):
    revoked, valid = issue(path, "thief"), issue(path, "rover")
    with (
        (tmp_path / "log").open("w") as log,
        child_server(tmp_path / "data", f"--tokens={path}", log=log) as server,
        Client(server.address, token=revoked, patience_s=0) as thief,
        Client(server.address, token=valid, patience_s=600) as rover,
        rover.stream("m") as stream,
    ):

        def refusal():
            try:
                thief.list_maps()
            except ServiceError as error:
                return error

        stream.send(chain(1)).result()
        path.rename(away := tmp_path / "away.json")
        issue(away, "thief", "--revoke")
        eventually(lambda: "cannot read its file of tokens" in str(refusal()))
        assert not is_serving(server)
        receipt = stream.send(chain(1, start=1))
        away.rename(path)
        assert receipt.result().tolist() == [1]  # the robot has waited
        assert isinstance(refusal(), RequestError)
        assert is_serving(server)
    (complaint,) = logged(tmp_path / "log", "tokens_unreadable")
    assert complaint["level"] == "error" and str(path) in complaint["message"]


def test_the_file_takes_the_lowest_version_that_holds_it(path):
    versions = []
    for holder, *scope in ["admin"], ["rover", "--append", "yard"], ["rover", "--revoke"]:
        issue(path, holder, *scope)
        versions.append(json.loads(path.read_text())["version"])
    assert versions == [1, 2, 1]


ENTRY = {"sha256": hashlib.sha256(b"gs_x").hexdigest(), "read": ["a"], "write": ["b"]}


def test_a_file_of_version_1_keeps_its_rights(path):
    path.write_text(json.dumps({"version": 1, "tokens": {"old": ENTRY}}))
    issue(path, "rover", "--append", "b", "--robot", "rover")
    assert tokens.Tokens(path).scope("gs_x") == tokens.Scope("old", ["a"], ["b"])


@pytest.mark.parametrize(
    ("version", "entry"),
    [
        (2, ENTRY | {"append": ["c"], "robot": ["typo"]}),
        (2, ENTRY | {"append": "c*", "robots": []}),
        (2, ENTRY | {"write": "b*"}),
        (1, ENTRY | {"append": ["c"], "robots": ["rover"]}),
        (0, ENTRY),
        (3, ENTRY),
        (float("inf"), ENTRY),
        (1, None),
    ],
)
def test_a_doubtful_file_is_refused(path, version, entry):
    path.write_text(json.dumps({"version": version, "tokens": {"holder": entry}}))
    with pytest.raises(FormatError, match=r"tokens\.json"):
        tokens.Tokens(path)


@pytest.mark.parametrize("scope", [["--read", "a"], ["--append", "a", "--write", "b"]])
def test_a_binding_that_would_not_hold_is_refused(path, scope):
    assert "binds only" in run("token", "r", "--tokens", path, "--robot", "r", *scope, status=2)
    assert not path.exists()
