"""A read-only HTTP server for a fixed set of routes."""

import contextlib
import logging
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from broker.ports import listen
from broker.settings import Address
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 64  # each has a thread


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    code: HTTPStatus = HTTPStatus.OK


Query = Mapping[str, str]
Routes = Mapping[str, Callable[[Query], Response]]


def _not_found(_: Query) -> Response:
    return Response(b"not found\n", code=HTTPStatus.NOT_FOUND)


class _HttpServer(ThreadingHTTPServer):
    def __init__(self, address: Address, routes: Routes) -> None:
        listener = listen(address, "http")
        super().__init__(address, _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.routes = routes
        self.warnings = Throttle(log)
        self.has_asked: dict[socket.socket, bool] = {}
        """Of each connection, oldest first."""
        self.lock = threading.Lock()

    def process_request(self, request: Any, client_address: Any) -> None:
        """A newcomer is always served. At the limit, the oldest idle connection makes room."""
        with self.lock:
            if len(self.has_asked) >= MAX_CONNECTIONS:
                oldest = min(self.has_asked, key=self.has_asked.__getitem__)
                del self.has_asked[oldest]
                with contextlib.suppress(OSError):
                    oldest.shutdown(socket.SHUT_RDWR)
            self.has_asked[request] = False
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self.lock:
            self.has_asked.pop(request, None)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Only a client that hangs up gets here, and that is not worth a line."""


class _Handler(BaseHTTPRequestHandler):
    server: _HttpServer
    timeout = 10

    def do_GET(self) -> None:
        with self.server.lock:
            if self.request not in self.server.has_asked:
                return
            self.server.has_asked[self.request] = True
        path, _, query = self.path.partition("?")
        try:
            response = self.server.routes.get(path, _not_found)(dict(parse_qsl(query)))
        except Exception as error:
            self.server.warnings.warn("route", "cannot serve %r: %r", self.path[:100], error)
            response = Response(b"internal error\n", code=HTTPStatus.INTERNAL_SERVER_ERROR)
        self.send_response(response.code)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(response.body)

    do_HEAD = do_GET  # noqa: N815

    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextlib.contextmanager
def serve(address: Address, routes: Routes) -> Iterator[None]:
    with _HttpServer(address, routes) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="http", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
