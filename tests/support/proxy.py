"""An unreliable network between a client and a service."""

import contextlib
import select
import socket
import socketserver
import threading
from urllib.parse import urlsplit


@contextlib.contextmanager
def cutting_proxy(url, allowances):
    """Its URL. Each connection is cut once it has answered with the next of `allowances` bytes."""
    target, allowances = urlsplit(url), iter(allowances)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            left = next(allowances, float("inf"))
            with (
                socket.create_connection((target.hostname, target.port)) as service,
                contextlib.suppress(OSError),
            ):
                while True:
                    for source in select.select([self.request, service], [], [])[0]:
                        if not (data := source.recv(65536)):
                            return
                        if source is self.request:
                            service.sendall(data)
                        else:
                            self.request.sendall(data[: min(left, len(data))])
                            if (left := left - len(data)) <= 0:
                                return

    with serving(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay)) as proxy_url:
        yield proxy_url


@contextlib.contextmanager
def serving(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    with server:
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


@contextlib.contextmanager
def dead_url():
    """A port that is ours, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
