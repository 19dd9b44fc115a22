import json
from types import SimpleNamespace

import grpc
import pytest
from google.protobuf import message_factory
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2

from graphslam import Graph, InputError
from graphslam.client import Client, RequestError
from graphslam.v1.maps_pb2_grpc import MapServiceStub
from graphslam_services.server.child import child_server
from graphslam_services.server.network import Network
from tests.service.certificates import certify
from tests.service.helpers import METHODS, attempt, eventually, pose_by_pose
from tests.worlds import chain

READS = {
    "GetMap",
    "ListChanges",
    "WatchMap",
    "ExportMap",
    "ListPoses",
    "ListLandmarks",
    "ListRejections",
    "GetJob",
    "WatchJob",
    "ListDecisions",
    "ReduceMap",
    "DrawGrid",
    "Localize",
    "TestCorrespondence",
    "GetJointCovariance",
}
LISTINGS = {"ListMaps", "ListJobs"}  # which leave out what the token may not read
SENDS = {"AddBatch", "StreamBatches"}
APPENDS = {"CreateMap", *SENDS}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, cli_json):
    folder = tmp_path_factory.mktemp("guarded")
    cert, key = certify(folder, "server")

    def issue(holder, *scope):
        return cli_json("token", holder, "--tokens", folder / "tokens.json", *scope)["token"]

    tokens = {
        "admin": issue("admin", "--write", "*"),
        "reader": issue("reader", "--read", "yard*"),
        "appender": issue("appender", "--append", "yard*"),
        "rover": issue("rover", "--append", "yard*", "--robot", "rover"),
        "scout": issue("scout", "--append", "yard*", "--robot", "scout"),
        "stranger": issue("stranger", "--write", "shed"),
    }
    options = [f"--tls-cert={cert}", f"--tls-key={key}", f"--tokens={folder / 'tokens.json'}"]
    with (
        (folder / "log").open("w") as log,
        child_server(folder / "data", *options, "--log-level=debug", log=log) as server,
        Client(server.address, ca=cert, token=tokens["admin"]) as admin,
        grpc.secure_channel(
            server.address, grpc.ssl_channel_credentials(cert.read_bytes())
        ) as channel,
    ):
        yard = chain(3)
        yard.add_scan(0, [[1, 1]])
        admin.replay("yard", yard)
        admin.create_map("shed")
        admin.submit_optimize("yard")
        yield SimpleNamespace(**locals())
    assert '"event": "refused"' in (folder / "log").read_text()
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        assert not any(token.encode() in path.read_bytes() for token in tokens.values())


def request_for(method):
    """A request on the map "yard". Those that pass the gate are mostly refused as incomplete."""
    request = message_factory.GetMessageClass(method.input_type)()
    for field, value in {
        "name": "maps/yard",
        "parent": "maps/yard",
        "map_id": "yard",
        "id": 1,
    }.items():
        if field in method.input_type.fields_by_name:
            setattr(request, field, value)
    if method.name == "SubmitJob":
        request.job.map = "maps/yard"
    if "batch" in method.input_type.fields_by_name:
        request.batch.robot = "rover"
    return request


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_each_scope_against_every_rpc(guarded, method):
    """An RPC that is in none of the lists must demand the write scope."""
    reads, appends = method.name in READS | LISTINGS, method.name in READS | LISTINGS | APPENDS
    expected = {
        "stranger": method.name in LISTINGS,
        "reader": reads,
        "appender": appends,
        "rover": appends,
        "scout": appends and method.name not in SENDS,
        "admin": True,
    }
    request, before = request_for(method), guarded.admin.get_map("yard").revision

    def code(token):
        return attempt(guarded.channel, method, request.SerializeToString(), token)

    assert [code(None), code("gs_wrong")] == ["UNAUTHENTICATED"] * 2
    codes = {holder: code(guarded.tokens[holder]) for holder in expected if holder != "admin"}
    assert guarded.admin.get_map("yard").revision == before
    if method.name == "DeleteMap":
        request.name = f"maps/{guarded.admin.create_map('doomed').name}"
    codes["admin"] = code(guarded.tokens["admin"])
    assert codes["admin"] in {"OK", "INVALID_ARGUMENT", "FAILED_PRECONDITION", "ALREADY_EXISTS"}
    assert codes == {
        holder: codes["admin"] if admitted else "PERMISSION_DENIED"
        for holder, admitted in expected.items()
    }


def test_a_robots_token_does_all_that_a_robot_needs(guarded):
    with Client(guarded.server.address, ca=guarded.cert, token=guarded.tokens["rover"]) as client:
        with client.stream("yard-new", robot="rover") as stream:
            stream.send(chain(2))
            assert eventually(lambda: stream.correction).index == 2
        guarded.admin.add("yard-new", chain(2), robot="scout")
        closure = of_scout()
        closure.add_relative_pose(9000, 2, [0, 1, 0], sigmas=0.1)
        client.add("yard-new", closure, robot="rover")
        assert len(client.poses("yard-new").indices) == 6
        with pytest.raises(RequestError, match="as robot 'scout'; it is bound to 'rover'"):
            client.add("yard-new", chain(1, start=2), robot="scout")
    guarded.admin.delete_map("yard-new")


def of_scout():
    graph = Graph()
    graph.add_poses([9000, 9001], robot="scout", indices=[1, 2])
    return graph


@pytest.mark.parametrize(
    ("field", "say"),
    [
        ("poses", lambda graph: graph.add_poses(9001, [0, 0, 0])),
        ("poses", lambda graph: graph.add_poses(9001, stamps=0)),
        ("poses", lambda graph: graph.add_poses(9001, [5, 0, 0], fixed=True)),
        ("factors", lambda graph: graph.add_odometry(9000, 9001, [1, 0, 0], sigmas=1)),
        ("factors", lambda graph: graph.add_pose_prior([0, 9001], [1, 0, 0], sigmas=1)),
        ("factors", lambda graph: graph.add_point(9001, 7, [1, 0], sigmas=1)),
        ("scans", lambda graph: graph.add_scan(9001, [[1, 1]])),
        ("waypoints", lambda graph: graph.add_waypoints([9001], [0.5], [[0, 0, 0]])),
    ],
)
def test_a_bound_token_says_nothing_of_another_robot_alone(guarded, field, say):
    graph = of_scout()
    graph.add_relative_pose(0, 9000, [0, 1, 0], sigmas=0.1)
    say(graph)
    with (
        Client(guarded.server.address, ca=guarded.cert, token=guarded.tokens["rover"]) as client,
        pytest.raises(RequestError, match=f"may not send `{field}` of another robot"),
    ):
        client.add("yard", graph, robot="rover")
    assert "rover" not in guarded.admin.get_map("yard").sequences


def test_a_stream_cannot_change_its_robot_midway(guarded):
    guarded.admin.create_map("yard-midway")
    requests = [next(pose_by_pose("yard-midway", chain(1), name)) for name in ("rover", "scout")]
    metadata = [("authorization", f"Bearer {guarded.tokens['rover']}")]
    with pytest.raises(grpc.RpcError, match="PERMISSION_DENIED"):
        list(MapServiceStub(guarded.channel).StreamBatches(iter(requests), metadata=metadata))
    assert guarded.admin.get_map("yard-midway").sequences == {"rover": 1}
    guarded.admin.delete_map("yard-midway")


def test_only_health_answers_without_a_token(guarded):
    check = health_pb2.DESCRIPTOR.services_by_name["Health"].methods_by_name["Check"]
    (mirror,) = reflection_pb2.DESCRIPTOR.services_by_name["ServerReflection"].methods
    assert attempt(guarded.channel, check, b"") == "OK"
    assert attempt(guarded.channel, mirror, b"") == "UNAUTHENTICATED"
    assert attempt(guarded.channel, mirror, b"", guarded.tokens["reader"]) == "OK"


def test_a_reader_sees_its_own_maps_and_starts_no_solve(guarded, cli, monkeypatch, tmp_path):
    monkeypatch.setenv("GRAPHSLAM_TOKEN", guarded.tokens["reader"])
    monkeypatch.setenv("GRAPHSLAM_TLS_CA", str(guarded.cert))
    where = "--server", guarded.server.address, "--json"
    assert [entry["name"] for entry in json.loads(cli("maps", *where).stdout)["maps"]] == ["yard"]
    export = "export", "--map", "yard", "-o", tmp_path / "a.g2o", *where
    assert "may not write" in cli(*export, "--optimize", status=2).stderr


def test_revoking_a_token_ends_its_stream(guarded):
    token = guarded.issue("visitor", "--append", "shed")
    with Client(guarded.server.address, ca=guarded.cert, token=token) as client:

        def admitted():
            try:
                return client.get_map("shed")
            except RequestError:
                return None

        eventually(admitted)
        with (
            pytest.raises(RequestError, match="not know this token"),
            client.stream("shed") as stream,
        ):
            stream.send(chain(1)).result()
            guarded.issue("visitor", "--revoke")
            eventually(lambda: not admitted())
            stream.send(chain(1))
    assert guarded.admin.get_map("shed").factor_count == 1


def test_leaving_loopback_takes_tls_and_authentication(tmp_path):
    """Settings are checked before anything listens."""
    (cert, key), tokens = certify(tmp_path, "server"), tmp_path / "tokens.json"
    for settings in ({}, {"tokens": tokens}, {"cert": cert, "key": key}):
        with pytest.raises(InputError, match="--insecure"):
            Network("0.0.0.0:7526", **settings)
    Network("0.0.0.0:7526", cert=cert, key=key, tokens=tokens)
    with pytest.raises(InputError, match="could read the metrics"):
        Network("127.0.0.1:0", "0.0.0.0:9100")
    with pytest.raises(InputError, match="certificate's own key"):
        Network("127.0.0.1:0", cert=cert, key=certify(tmp_path, "other")[1])
