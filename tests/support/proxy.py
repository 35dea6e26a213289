"""An HTTP proxy in front of a real server, which fails as it is told to."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class FaultyProxy(ThreadingHTTPServer):
    """A request takes the next of `faults`: "lose", "cut", "hang", or (status, headers, body)."""

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = upstream
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.faults = []
        self.requests = 0
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()

    def server_close(self):
        self.closing.set()
        self.shutdown()
        super().server_close()


class _Handler(BaseHTTPRequestHandler):
    def handle_request(self):
        proxy = self.server
        proxy.requests += 1
        fault = proxy.faults.pop(0) if proxy.faults else None
        content = self.rfile.read(int(self.headers.get("content-length", 0)))
        if fault == "hang":
            proxy.closing.wait()
            return
        if isinstance(fault, tuple):
            status, headers, body = fault
        else:
            passed = {key: value for key, value in self.headers.items() if key.lower() != "host"}
            answer = proxy.upstream.request(
                self.command, self.path, content=content, headers=passed
            )
            status, headers, body = answer.status_code, answer.headers, answer.content
        if fault != "lose":
            self.send_response_only(status)
            for header in ({"content-length": len(body)} | dict(headers)).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body[:-1] if fault == "cut" else body)

    do_GET = do_POST = do_PUT = do_DELETE = handle_request  # noqa: N815
