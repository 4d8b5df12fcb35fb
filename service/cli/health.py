"""boldstream health"""

from typing import Annotated

from typer import Argument

from boldstream.algorithms.errors import InputError

_PATIENCE = 2.0  # seconds, for each of the two tries


def health(
    address: Annotated[
        str, Argument(metavar="HOST:PORT", help="The console's address.")
    ] = "127.0.0.1:8765",
) -> int:
    """Ask whether a service is ready, with or without TLS; exit with 0 if so, else 1."""
    from boldstream.service.server.config import split_address

    host, port = split_address(address)
    try:
        status = _ask(host, port)
    except InputError as error:
        print(error)
        return 1  # Docker reserves 2, our usual status for an error
    print("ready" if status == 200 else f"not ready (HTTP {status})")
    return int(status != 200)


def _ask(host: str, port: int) -> int:
    import ssl
    from contextlib import closing
    from http.client import HTTPConnection, HTTPException, HTTPSConnection

    # The certificate names the machine, not its loopback address, and nothing secret is sent.
    unchecked = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
    # Plain HTTP goes first, because a service without TLS would log each attempt at it.
    for link in (
        HTTPConnection(host, port, timeout=_PATIENCE),
        HTTPSConnection(host, port, timeout=_PATIENCE, context=unchecked),
    ):
        with closing(link):
            try:
                link.request("GET", "/healthz")
                return link.getresponse().status
            except (OSError, HTTPException):
                continue
    raise InputError(f"no service answers at {host}:{port}")
