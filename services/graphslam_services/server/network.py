"""Where the server listens, and how that is protected."""

import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from graphslam.model.errors import InputError
from graphslam_services.addresses import in_use, is_loopback, split
from graphslam_services.server.certificates import Certificates


@dataclass
class Network:
    listen: str
    metrics: str | None = None
    cert: Path | None = None
    key: Path | None = None
    client_ca: Path | None = None
    tokens: Path | None = None
    insecure: bool = False
    web: str | None = None
    web_hosts: Sequence[str] = ()
    certificates: Certificates | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if bool(self.cert) != bool(self.key) or (self.client_ca and not self.cert):
            raise InputError("TLS takes both --tls-cert and --tls-key; pass the two")
        if self.cert and self.key:
            self.certificates = Certificates(self.cert, self.key, self.client_ca)
        guarded = self.cert and (self.tokens or self.client_ca)
        for address, option, risk in (
            (self.listen, "--listen", "read and delete"),
            (self.web, "--web", "read"),
        ):
            if address is None or is_loopback(split(address, option)[0]):
                continue
            if not (guarded or self.insecure):
                raise InputError(
                    f"anyone who can reach {address} could {risk} the maps; pass --tls-cert and "
                    "--tls-key with --tokens or --client-ca, listen on 127.0.0.1, or pass "
                    "--insecure if the network is trusted"
                )
        exposed = self.metrics and not is_loopback(split(self.metrics, "--metrics")[0])
        if exposed and not (self.client_ca or self.insecure):
            raise InputError(
                f"anyone who can reach {self.metrics} could read the metrics; pass --client-ca, "
                "serve them on 127.0.0.1, or pass --insecure if the network is trusted"
            )

    def bind(self, server: grpc.aio.Server) -> str:
        """Return the address, with the port that was chosen."""
        try:
            if self.certificates:
                port = server.add_secure_port(self.listen, self.certificates.credentials())
            else:
                port = server.add_insecure_port(self.listen)
        except RuntimeError:
            raise in_use(self.listen, "--listen") from None
        return f"{self.listen.rpartition(':')[0]}:{port}"

    def serve_metrics(self) -> str | None:
        from prometheus_client import start_http_server

        if not self.metrics:
            return None
        host, port = split(self.metrics, "--metrics")
        tls: dict[str, Any] = {}
        if self.client_ca and not is_loopback(host):
            files = {"certfile": self.cert, "keyfile": self.key, "client_cafile": self.client_ca}
            tls = {name: str(path) for name, path in files.items()} | {"client_auth_required": True}
        try:
            server, _ = start_http_server(port, host.strip("[]"), **tls)
        except OSError:
            raise in_use(self.metrics, "--metrics") from None
        if self.certificates and isinstance(server.socket, ssl.SSLSocket):
            self.certificates.keep_renewed(server.socket.context)
        return f"{host}:{server.server_port}"

    def tls_context(self) -> ssl.SSLContext | None:
        return self.certificates.context() if self.certificates else None
