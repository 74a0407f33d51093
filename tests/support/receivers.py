"""A mail server and a web server on loopback, which keep what they are sent."""

import json
import threading
from contextlib import contextmanager
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller

from tests.support.servers import PATIENCE, free_port

SECRET = "s3cr3t-do-not-show"


class Mailbox:
    def __init__(self):
        self.port, self.mail, self.recipients = free_port(), [], []
        self.answer = "250 OK"
        query = f"from=swayline@site.test&to=engineer@site.test&mode=insecure&%2BX-Key={SECRET}"
        self.url = f"mailto://127.0.0.1:{self.port}?{query}"

    async def handle_DATA(self, server, session, envelope):
        self.recipients += envelope.rcpt_tos
        self.mail.append(message_from_bytes(envelope.content, policy=policy.default))
        return self.answer


@contextmanager
def mail_server():
    mailbox = Mailbox()
    controller = Controller(mailbox, "127.0.0.1", mailbox.port, ready_timeout=PATIENCE)
    controller.start()
    try:
        yield mailbox
    finally:
        controller.stop()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        name = self.path.split("/")[1]
        if name == "hanging":
            self.server.closing.wait()
            return
        status = self.server.statuses.get(name, 200)
        self.server.calls.append((name, status, body))
        self.send_response(status)
        self.end_headers()
        self.wfile.write(self.path.encode())  # services do quote the secret back

    def log_message(self, *_):
        pass


class WebServer(ThreadingHTTPServer):
    """Answers by the path's first part, with its entry in `statuses`; `hanging` gets no answer."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.calls, self.statuses, self.closing = [], {}, threading.Event()

    def url(self, name, scheme="json"):
        return f"{scheme}://user:{SECRET}@127.0.0.1:{self.server_port}/{name}/{SECRET}?rto=100"

    def taken(self, name):
        return [body for to, status, body in self.calls if (to, status) == (name, 200)]


@contextmanager
def web_server():
    with WebServer() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
