"""uvicorn on a thread of its own."""

import errno
import socket
import threading

import uvicorn
from starlette.types import ASGIApp

from boldstream.algorithms.errors import InputError
from boldstream.service.server.config import split_address
from boldstream.streaming.messages import limits

PATIENCE = 10.0  # seconds, after which a page that does not answer loses its place


class HttpListener:
    """Binds at once, so that a taken port is an error at start-up. ``url`` has the real port."""

    def __init__(self, address: str, tls: tuple[str, str | None] | None = None) -> None:
        self._tls = tls or (None, None)
        host, port = split_address(address)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, port), family=family)
        except OSError as error:
            fix = "give an address of this machine, such as 127.0.0.1"
            if error.errno in (errno.EADDRINUSE, errno.EACCES):
                fix = "it is in use or reserved; stop the program that has it or change the port"
            raise InputError(f"cannot listen on {address!r}: {fix}") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        name, port = f"[{host}]" if ":" in host else host, self._socket.getsockname()[1]
        self.url = f"{'https' if tls else 'http'}://{name}:{port}"
        self._running: tuple[uvicorn.Server, threading.Thread] | None = None

    def start(self, app: ASGIApp) -> None:
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            server_header=False,
            proxy_headers=False,
            ssl_certfile=self._tls[0],
            ssl_keyfile=self._tls[1],
            ws_max_size=4096,
            ws_ping_interval=PATIENCE / 2,
            ws_ping_timeout=PATIENCE,
            ws_per_message_deflate=False,
            limit_concurrency=8 * limits.MAX_CLIENTS,
            timeout_graceful_shutdown=1,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([self._socket],), name="http")
        thread.daemon = True
        thread.start()
        self._running = server, thread

    def close(self) -> None:
        if self._running:
            server, thread = self._running
            server.should_exit = True
            thread.join(5)
        self._socket.close()
