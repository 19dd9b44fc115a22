"""Certificates: why one was refused, and their renewal on both sides."""

import signal
import socket
import ssl
from types import SimpleNamespace

import pytest

from graphslam.client import Client, ServiceError
from graphslam_services.server.child import child_server
from tests.service.certificates import certify
from tests.service.helpers import eventually
from tests.service.observing import logged


def serve(folder, authority, *options, log=None):
    cert, key = certify(folder, "server", authority=authority)
    files = f"--tls-cert={cert}", f"--tls-key={key}", f"--client-ca={authority[0]}"
    return child_server(folder / "data", *files, *options, log=log)


def failure(address, ca, pair=(None, None)):
    with Client(address, patience_s=0, ca=ca, cert=pair[0], key=pair[1]) as client:
        try:
            client.list_maps()
        except ServiceError as error:
            return str(error)
    return ""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    authority = certify(folder, "authority")
    robot, stranger = certify(folder, "robot", authority=authority), certify(folder, "stranger")
    with serve(folder, authority) as server:
        yield SimpleNamespace(address=server.address, ca=authority[0], **locals())


def test_a_refused_client_certificate_is_diagnosed(site):
    def dated(*days):
        return certify(site.folder, f"from{days[0]}", authority=site.authority, days=days)

    assert not failure(site.address, site.ca, site.robot)
    for pair, cause in [
        ((None, None), "demands a client certificate"),
        (site.stranger, "stranger.crt; have it signed by the server's --client-ca"),
        (dated(-9, -2), "it has expired"),
        (dated(2, 9), "not valid yet"),
        ((site.robot[0], site.stranger[1]), "the certificate's own key"),
    ]:
        assert cause in failure(site.address, site.ca, pair)


def test_other_faults_of_tls_are_told_apart(site, address, tmp_path):
    cert, key = certify(tmp_path, "misnamed", host="127.0.0.2")
    with child_server(tmp_path, f"--tls-cert={cert}", f"--tls-key={key}") as misnamed:
        assert "for another host" in failure(misnamed.address, cert)
    assert "is not trusted" in failure(site.address, site.stranger[0], site.robot)
    assert "does not use TLS" in failure(address, site.ca)
    assert "GRAPHSLAM_TLS_CA" in failure(site.address, None)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert "no server answers" in failure(nowhere, site.ca, site.robot)


def test_a_robot_takes_up_its_renewed_certificate(site):
    cert, key = certify(site.folder, "late", authority=site.authority, days=(-9, -2))
    with Client(site.address, ca=site.ca, cert=cert, key=key, patience_s=0) as client:
        with pytest.raises(ServiceError):
            client.list_maps()
        certify(site.folder, "late", authority=site.authority)

        def admitted():
            try:
                return client.list_maps() == []
            except ServiceError:
                return False

        eventually(admitted)


def page_admits(server, ca, pair):
    context = ssl.create_default_context(cafile=ca)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.load_cert_chain(*pair)
    address = "127.0.0.1", int(server.web.rstrip("/").rpartition(":")[2])
    try:
        with context.wrap_socket(
            socket.create_connection(address), server_hostname=address[0]
        ) as s:
            s.sendall(b"GET /maps HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
            return b"200" in s.recv(100)
    except OSError:
        return False


@pytest.mark.parametrize("hang_up", [True, pytest.param(False, marks=pytest.mark.long)])
def test_certificates_are_renewed_while_the_server_runs(tmp_path, hang_up):
    (before := tmp_path / "before").mkdir()
    authority, log = certify(tmp_path, "authority"), tmp_path / "log"
    old_ca, old_robot = before / "ca.crt", certify(before, "robot", authority=authority)
    old_ca.write_bytes(authority[0].read_bytes())
    with (
        log.open("w") as sink,
        serve(tmp_path, authority, "--web=127.0.0.1:0", log=sink) as server,
        Client(server.address, ca=old_ca, cert=old_robot[0], key=old_robot[1]) as connected,
    ):

        def tell():
            if hang_up:
                server.process.send_signal(signal.SIGHUP)

        connected.create_map("m")
        (tmp_path / "server.key").write_text("halfway")
        tell()
        eventually(lambda: logged(log, "certificates_not_renewed") or server.process.poll())
        assert not failure(server.address, old_ca, old_robot)
        assert page_admits(server, old_ca, old_robot)

        authority = certify(tmp_path, "authority")
        robot = certify(tmp_path, "robot", authority=authority)
        certify(tmp_path, "server", authority=authority)
        tell()
        eventually(lambda: not failure(server.address, authority[0], robot))
        assert page_admits(server, authority[0], robot)
        assert "refused the client certificate" in failure(server.address, authority[0], old_robot)
        assert not page_admits(server, authority[0], old_robot)
        assert connected.get_map("m").name == "m"
    assert server.process.returncode == 0
