"""Who may reach the service. Beyond this machine, nobody without a key, unless a site says so."""

import hmac
import ipaddress
import logging
import re
import socket
import ssl
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.server.config import Config, split_address
from boldstream.streaming.transport.endpoints import is_local, is_loopback
from boldstream.streaming.transport.keys import read_token

log = logging.getLogger(__name__)


class Access:
    """Decides who may use the HTTP interface.

    Raises InputError for a configuration that would be open to the network by oversight.
    """

    def __init__(self, config: Config) -> None:
        host, _ = split_address(config.http)
        self.keys = Path(config.keys) if config.keys else None
        self.token = read_token(self.keys) if self.keys else None
        self.tls = _tls(config)
        exposed = [] if is_loopback(host) else [config.http]
        for endpoint in (config.input, config.output):
            try:
                exposed += [] if is_local(endpoint) else [endpoint]
            except InputError as error:
                raise InputError(f"cannot listen on {endpoint!r}: {error}") from None
        if exposed and not self.keys:
            if not config.insecure:
                raise InputError(
                    f"other machines could reach {exposed[0]}; run `boldstream keys FOLDER` and "
                    "give --keys FOLDER, or give --insecure on a network that you trust"
                )
            log.warning("anyone who can reach %s can read maps and end runs", ", ".join(exposed))
        elif not (is_loopback(host) or self.tls):
            log.warning("the console's token travels unencrypted; set tls_cert and tls_key")
        own = [] if is_loopback(host) else [host, socket.gethostname()]
        self._hosts = {name.lower() for name in ("localhost", *own)}
        self._hosts |= _host_names(config.http_hosts)

    def knows_host(self, name: str) -> bool:
        """Check a request's Host header, to prevent DNS rebinding.

        Another site can point its own name at this service, but it cannot do so with an IP address.
        """
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name.lower().rstrip(".") in self._hosts
        return True


def subject_token(token: str) -> str:
    """The token that opens only the subject's page. The console's cannot be worked out from it."""
    return hmac.new(token.encode(), b"subject", "sha256").hexdigest()[:32]


def _host_names(entries: list[str]) -> set[str]:
    """The bare names, also of entries that were copied from a browser's address bar."""
    names = set()
    for entry in " ".join(entries).replace(",", " ").split():
        form = re.fullmatch(r"(?:https?://)?([\w.-]+?)\.?(?::\d+)?(?:/.*)?", entry.lower())
        if form:
            names.add(form[1])
        else:
            log.warning("http_hosts: %r is ignored; give each name in full, as mri.example", entry)
    return names


def _tls(config: Config) -> tuple[str, str | None] | None:
    if config.tls_cert is None:
        if config.tls_key:
            raise InputError("tls_key needs tls_cert; give both")
        return None
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(config.tls_cert, config.tls_key, password="")
    except OSError as error:
        raise InputError(
            f"cannot use the certificate {config.tls_cert} ({error.strerror}); give a PEM "
            "certificate, and its key without a passphrase"
        ) from None
    return config.tls_cert, config.tls_key
