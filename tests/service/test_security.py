import datetime
import ipaddress
import json
from types import SimpleNamespace

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from google.protobuf import message_factory
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2

from graphslam import InputError
from graphslam.client import Client, RequestError, ServiceError
from graphslam_services.server.child import child_server
from graphslam_services.server.network import Network
from tests.service.helpers import METHODS, attempt, eventually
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


def certify(folder, name):
    """Write a self-signed certificate for loopback, which serves as its own authority."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject, day = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.timedelta(1)
    hosts = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    signed = builder.add_extension(hosts, False).sign(key, hashes.SHA256())
    pem, paths = serialization.Encoding.PEM, (folder / f"{name}.crt", folder / f"{name}.key")
    paths[0].write_bytes(signed.public_bytes(pem))
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    paths[1].write_bytes(key.private_bytes(pem, *plain))
    return paths


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, cli_json):
    folder = tmp_path_factory.mktemp("guarded")
    cert, key = certify(folder, "server")

    def issue(holder, *scope):
        return cli_json("token", holder, "--tokens", folder / "tokens.json", *scope)["token"]

    tokens = {
        "admin": issue("admin", "--write", "*"),
        "reader": issue("reader", "--read", "yard*"),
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


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_every_rpc_needs_a_token_with_its_scope(guarded, method):
    request = message_factory.GetMessageClass(method.input_type)()
    for field, value in {
        "name": "maps/yard",
        "parent": "maps/yard",
        "map_id": "yard2",
        "id": 1,
    }.items():
        if field in method.input_type.fields_by_name:
            setattr(request, field, value)
    if method.name == "SubmitJob":
        request.job.map = "maps/yard"
    before = guarded.admin.get_map("yard").revision
    codes = [
        attempt(guarded.channel, method, request.SerializeToString(), token)
        for token in (None, "gs_wrong", guarded.tokens["stranger"], guarded.tokens["reader"])
    ]
    denied, listing = "PERMISSION_DENIED", method.name in ("ListMaps", "ListJobs")
    read = {"TestCorrespondence": "INVALID_ARGUMENT", "Localize": "FAILED_PRECONDITION"}.get(
        method.name, "OK"
    )
    scoped = ["OK" if listing else denied, read if listing or method.name in READS else denied]
    assert codes == ["UNAUTHENTICATED"] * 2 + scoped
    assert guarded.admin.get_map("yard").revision == before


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
    token = guarded.issue("rover", "--write", "shed")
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
            guarded.issue("rover", "--revoke")
            eventually(lambda: not admitted())
            stream.send(chain(1))
    assert guarded.admin.get_map("shed").factor_count == 1


def test_client_certificates(tmp_path):
    (cert, key), robot, other = (certify(tmp_path, name) for name in ("server", "robot", "other"))
    options = f"--tls-cert={cert}", f"--tls-key={key}", f"--client-ca={robot[0]}"
    with child_server(tmp_path, *options) as server:
        with Client(server.address, ca=cert, cert=robot[0], key=robot[1]) as client:
            assert client.list_maps() == []
        for files in (
            {},
            {"ca": cert},
            {"ca": cert, "cert": other[0], "key": other[1]},
            {"ca": other[0], "cert": robot[0], "key": robot[1]},
        ):
            with (
                Client(server.address, patience_s=0, **files) as client,
                pytest.raises(ServiceError),
            ):
                client.list_maps()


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
