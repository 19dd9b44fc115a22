"""The server's TLS files, which may be renewed while it runs."""

import logging
import ssl
from pathlib import Path
from typing import Any, NamedTuple

import grpc

from graphslam.model.errors import InputError

log = logging.getLogger("graphslam.server")


class _Contents(NamedTuple):
    cert: bytes
    key: bytes
    client_ca: bytes | None


class Certificates:
    """New connections get the newest files that were usable. Open ones go on as they are."""

    def __init__(self, cert: Path, key: Path, client_ca: Path | None) -> None:
        self._cert, self._key, self._client_ca = cert, key, client_ca
        self._fault = ""
        try:
            self._contents, self._context = self._read(), self._new_context()
        except OSError as error:  # gRPC would report it as a port that cannot be bound
            raise InputError(self._explain(error)) from None

    def reload(self) -> None:
        """Take up changed files, unless they are unusable, as halfway through a renewal."""
        before, self._fault = self._fault, ""
        try:
            if (contents := self._read()) != self._contents:
                context = self._new_context()
                if contents == self._read():  # or else the context vouches for other bytes
                    self._contents, self._context = contents, context
                    log.info("certificates_renewed")
        except OSError as error:
            self._fault = self._explain(error)
            if self._fault != before:
                log.error("certificates_not_renewed", extra={"fields": {"message": self._fault}})

    def credentials(self) -> grpc.ServerCredentials:
        """Return what gRPC takes. It asks for a renewal before each handshake."""
        given = self._contents

        def renewal() -> Any:
            nonlocal given
            if given is self._contents:
                return None
            given = self._contents
            return _configuration(given)

        return grpc.dynamic_ssl_server_credentials(
            _configuration(given), renewal, require_client_authentication=bool(self._client_ca)
        )

    def context(self) -> ssl.SSLContext:
        """Return what Python's sockets take."""
        context = self._new_context()
        self.keep_renewed(context)
        return context

    def keep_renewed(self, context: ssl.SSLContext) -> None:
        """Have each handshake that starts in this context use the newest files."""

        def switch(connection: Any, *_: object) -> None:
            connection.context = self._context

        context.sni_callback = switch  # called for clients that name no server too
        context.options |= ssl.OP_NO_TICKET  # a resumed session would skip the new authority
        context.num_tickets = 0

    def _read(self) -> _Contents:
        authority = self._client_ca.read_bytes() if self._client_ca else None
        return _Contents(self._cert.read_bytes(), self._key.read_bytes(), authority)

    def _new_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self._cert, self._key, password="")
        if self._client_ca:
            context.load_verify_locations(self._client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
        return context

    def _explain(self, error: OSError) -> str:
        files = ", ".join(str(path) for path in (self._cert, self._key, self._client_ca) if path)
        return (
            f"cannot use {files} for TLS ({error.strerror}); pass PEM files, and the "
            "certificate's own key with no passphrase"
        )


def _configuration(contents: _Contents) -> Any:
    pairs = [(contents.key, contents.cert)]
    return grpc.ssl_server_certificate_configuration(pairs, contents.client_ca)
