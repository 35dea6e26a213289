"""A TCP link to a port on loopback, which can be slow or go dark."""

import socket
import threading
import time
from contextlib import suppress


class TcpLink:
    """Passes connections on. `bytes_per_second` limits what comes back from the port."""

    def __init__(self, port, bytes_per_second=float("inf")):
        self.received_bytes = 0
        self._port, self._rate = port, bytes_per_second
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
        self.port = self._listener.getsockname()[1]
        self._sockets, self._dark, self._threads = [], set(), []
        self._flowing = threading.Event()
        self._flowing.set()
        self._spawn(self._accept)

    def go_dark(self):
        """Have the present connections neither read nor close. Later ones work."""
        self._dark.update(self._sockets)

    def stall(self, seconds):
        self._flowing.clear()
        time.sleep(seconds)
        self._flowing.set()

    def _spawn(self, work, *arguments):
        self._threads.append(thread := threading.Thread(target=work, args=arguments))
        thread.start()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self._sockets += [near, far := socket.create_connection(("127.0.0.1", self._port))]
                for each in (near, far):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._spawn(self._pump, near, far, False)
                self._spawn(self._pump, far, near, True)

    def _pump(self, source, target, is_return):
        with suppress(OSError):
            while (data := source.recv(64 << 10)) and source not in self._dark:
                if is_return:
                    self.received_bytes += len(data)
                    time.sleep(len(data) / self._rate)
                self._flowing.wait()
                target.sendall(data)
            if source not in self._dark:
                target.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in (self._listener, *self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        for each in (self._listener, *self._sockets):
            each.close()
