"""A proxy on loopback that answers chosen requests with a fault."""

import http.client
import math
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

HOST = "127.0.0.1"


@dataclass
class Fault:
    path: str  # a part of the request's
    status: int | None  # None closes the connection
    times: float = math.inf
    carried_out: bool = False  # by the server, whose answer is then lost
    every: int = 1
    after: int = 0  # requests that pass first
    body: bytes = b"The proxy refuses."
    seen: int = 0
    hits: int = 0

    def strikes(self, path):
        if self.path not in path or self.hits >= self.times:
            return False
        self.seen += 1
        if self.seen <= self.after or (self.seen - self.after - 1) % self.every:
            return False
        self.hits += 1
        return True


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = next((one for one in self.server.faults if one.strikes(self.path)), None)
        if not fault or fault.carried_out:
            status, answer = self.forward(body)
        if fault:
            status, answer = fault.status, fault.body
        if status:
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.send_header("Retry-After", "3600")  # which would hang a client that obeyed it
            self.end_headers()
            self.wfile.write(answer)

    do_POST = do_PUT = do_GET

    def forward(self, body):
        with closing(http.client.HTTPConnection(HOST, self.server.upstream)) as connection:
            connection.request(self.command, self.path, body, dict(self.headers))
            response = connection.getresponse()
            return response.status, response.read()

    def log_message(self, *_):
        pass


@contextmanager
def faulty_proxy(upstream, tls=None):
    """Its `faults` may be changed while it runs."""
    with ThreadingHTTPServer((HOST, 0), _Handler) as proxy:
        if tls:
            proxy.socket = tls.wrap_socket(proxy.socket, server_side=True)
        proxy.uri = f"{'https' if tls else 'http'}://{HOST}:{proxy.server_port}"
        proxy.upstream = upstream
        proxy.faults = []
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
