"""A TCP relay on loopback that counts the bytes between a Dask client and its scheduler.

A client that is given the relay's address opens all its connections to that. It sends its tasks
and fetches their results through the scheduler, so the counts hold all of its traffic.
"""

import contextlib
import socket
import socketserver
import threading
from collections.abc import Iterator
from urllib.parse import urlsplit


class Relay(socketserver.ThreadingTCPServer):
    """Its `sent` and `received` are the client's bytes so far, without the headers of TCP."""

    daemon_threads = True

    def __init__(self, scheduler: str) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.address = f"tcp://127.0.0.1:{self.server_address[1]}"
        self.sent = self.received = 0
        self._port = urlsplit(scheduler).port
        self._lock = threading.Lock()

    def finish_request(self, request, client_address) -> None:
        with socket.create_connection(("127.0.0.1", self._port)) as scheduler:
            back = threading.Thread(target=self._copy, args=[scheduler, request, "received"])
            back.start()
            self._copy(request, scheduler, "sent")
            back.join()

    def _copy(self, source: socket.socket, sink: socket.socket, counter: str) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**20):
                with self._lock:
                    setattr(self, counter, getattr(self, counter) + len(data))
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def counting_relay(scheduler: str) -> Iterator[Relay]:
    """Yield a relay to the scheduler at this address on loopback."""
    with Relay(scheduler) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            yield relay
        finally:
            relay.shutdown()
