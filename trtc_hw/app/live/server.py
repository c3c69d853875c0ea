"""The page and the JSON interface over HTTP. It passes orders to a `Session`, and reads its view.

Tornado serves all clients from one thread, so one that stalls holds nothing that a stop needs.
"""

import asyncio
import json
import math
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, RequestHandler, stream_request_body

from trtc_hw.app.live import guards
from trtc_hw.app.live.guards import LOOPBACK, MOST_BODY_BYTES, Door, Refused
from trtc_hw.app.live.orders import ORDERS, NotNow
from trtc_hw.app.live.session import Session
from trtc_hw.errors import InputError, StorageError, TrtcError

_SCRIPT = "text/javascript; charset=utf-8"
_OWN = "trtc_hw.app.live"
# By name: the package that ships the file, its place there, and its type.
_ASSETS = {
    "page.css": (_OWN, "page.css", "text/css; charset=utf-8"),
    "page.js": (_OWN, "page.js", _SCRIPT),
    "plots.js": (_OWN, "plots.js", _SCRIPT),
    "plotly.js": ("plotly", "package_data/plotly.min.js", _SCRIPT),
}
_HEADERS = {
    # Plotly writes styles of its own into the page.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
# A body up to this size is read and dropped, since a client that is cut off never sees the error.
_MOST_DRAINED_BYTES = 2**26
_MOST_ERROR_CHARACTERS = 600  # An error may quote the request.
_STATUSES = {StorageError: 507, InputError: 400, NotNow: 409, TrtcError: 503}


@dataclass(frozen=True)
class Address:
    url: str
    token: str

    @property
    def page(self) -> str:
        return f"{self.url}/?token={self.token}"


@contextmanager
def serving(session: Session, host: str = LOOPBACK, port: int = 0) -> Iterator[Address]:
    """Answer requests in the background until the block ends. Port 0 is any free one."""
    door = Door(host, secrets.token_hex(16))
    try:
        sockets = bind_sockets(port, host)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot listen on {host}, port {port}: {cause}. Choose another --host or --port"
        ) from error
    port = sockets[0].getsockname()[1]
    loop, ended = asyncio.SelectorEventLoop(), asyncio.Event()

    def serve() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(_serve(session, door, sockets, ended))

    thread = threading.Thread(target=serve, name="live server", daemon=True)
    thread.start()
    name = guards.own_name() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    try:
        yield Address(f"http://{name}:{port}", door.token)
    finally:
        loop.call_soon_threadsafe(ended.set)
        thread.join(timeout=5)


async def _serve(
    session: Session, door: Door, sockets: list[socket.socket], ended: asyncio.Event
) -> None:
    # Tornado's own log of requests would print the page's token.
    application = Application(
        [(r"/*(.*)", _Handler, {"session": session, "door": door, "ended": ended})],
        log_function=lambda _: None,
    )
    server = HTTPServer(
        application, max_body_size=_MOST_DRAINED_BYTES, idle_connection_timeout=60, body_timeout=30
    )
    server.add_sockets(sockets)
    await ended.wait()
    server.stop()
    await asyncio.sleep(0.05)  # for the last replies
    await server.close_all_connections()


@stream_request_body
class _Handler(RequestHandler):
    def initialize(self, session: Session, door: Door, ended: asyncio.Event) -> None:
        self._session, self._door, self._ended = session, door, ended
        self._body, self._size = bytearray(), 0

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        """Nothing is cached."""

    def data_received(self, chunk: bytes) -> None:
        self._size += len(chunk)
        if self._size <= MOST_BODY_BYTES:
            self._body += chunk

    async def _answer(self, path: str) -> None:
        try:
            self._admit(path)
            if path.startswith("api/"):
                self._send_json(await self._api(path.removeprefix("api/")))
            else:
                self._send_file(path)
        except TrtcError as error:
            status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
            self.set_status(status := getattr(error, "status", status))
            if status == 401:
                self.set_header("WWW-Authenticate", "Bearer")
            if status == 401 and not path:
                self.finish(_template("token.html.jinja").render())
            else:
                self._send_json({"error": _shortened(str(error))})

    get = head = post = put = patch = delete = options = _answer

    def write_error(self, status_code: int, **_: Any) -> None:
        self._send_json({"error": self._reason})

    def _admit(self, path: str) -> None:
        headers = self.request.headers
        self._door.check_site(headers.get("Host", ""), headers.get("Origin"))
        token = guards.bearer_token(headers.get("Authorization", ""))
        if token is None and not path.startswith("api/"):  # A link or a script tag has no header.
            token = self.get_query_argument("token", None)
        self._door.check_token(token)
        if self._size > MOST_BODY_BYTES:
            raise Refused(413, f"the request is over the limit of {MOST_BODY_BYTES:,} bytes")

    async def _api(self, name: str) -> dict[str, Any]:
        view = self._session.view
        if name not in ("state", "history", *ORDERS):
            raise Refused(404, f"there is no such request: use state, history, {', '.join(ORDERS)}")
        self._require("POST" if name in ORDERS else "GET")
        if name == "state":
            return view.state()
        if name == "history":
            return view.history(self._after_s())
        order = guards.order_of(ORDERS[name], bytes(self._body))
        reply = asyncio.wrap_future(self._session.submit(order))
        ending = asyncio.ensure_future(self._ended.wait())
        either: list[asyncio.Future[Any]] = [reply, ending]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        ending.cancel()
        if not reply.done():
            raise Refused(503, "`trtc live` is ending")
        return reply.result()

    def _after_s(self) -> float:
        try:
            after_s = float(self.get_query_argument("after_s", "-1"))
        except ValueError:
            after_s = math.nan
        if math.isnan(after_s):
            raise InputError("after_s must be a number of seconds")
        return after_s

    def _require(self, method: str) -> None:
        if self.request.method != method:
            self.set_header("Allow", method)
            raise Refused(405, f"this takes {method}, not {self.request.method}")

    def _send_file(self, name: str) -> None:
        if name and name not in _ASSETS:
            raise Refused(404, "there is no such page")
        self._require("GET")
        if name:
            package, place, kind = _ASSETS[name]
            self.set_header("Content-Type", kind)
            self.finish(_file(package, place))
        else:
            self.finish(_template("page.html.jinja").render(token=self._door.token))

    def _send_json(self, facts: dict[str, Any]) -> None:
        self.set_header("Content-Type", "application/json")
        self.finish(json.dumps(facts, allow_nan=False))


def _shortened(text: str) -> str:
    half = _MOST_ERROR_CHARACTERS // 2
    return text if len(text) <= 2 * half else f"{text[:half]} ... {text[-half:]}"


@cache
def _file(package: str, place: str) -> bytes:
    return files(package).joinpath(place).read_bytes()


def _template(name: str) -> jinja2.Template:
    return jinja2.Environment(autoescape=True).from_string(_file(_OWN, name).decode())
