"""Who may reach the live bench, and the reading of a request's body. No socket is opened."""

import hmac
import ipaddress
import json
import re
import socket
from dataclasses import dataclass

from trtc_hw.app.live.orders import Order
from trtc_hw.app.validation import parse_settings
from trtc_hw.errors import InputError, TrtcError

LOOPBACK = "127.0.0.1"
MOST_BODY_BYTES = 2**18  # The largest panel's pattern takes half of it, in hex.
_HOST = re.compile(r"(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d{1,5})?")


class Refused(TrtcError):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Door:
    host: str  # where the server listens
    token: str

    def check_site(self, host_header: str, origin: str | None) -> None:
        """Another site's page shows in the Origin, or in the Host if its name now leads here."""
        host_header = host_header.lower()
        found = _HOST.fullmatch(host_header)
        if found is None or not self._is_ours(found[1] or found[2]):
            raise Refused(403, "the Host header does not name this computer: use its address")
        if origin is not None and origin.lower() != f"http://{host_header}":
            raise Refused(403, "the Origin header names another site, which may not use the bench")

    def check_token(self, given: str | None) -> None:
        if given is None or not hmac.compare_digest(given.encode(), self.token.encode()):
            what = "has no token" if given is None else "has the wrong token"
            raise Refused(
                401,
                f"the request {what}: send the one that `trtc live` printed at its start, as "
                "Authorization: Bearer TOKEN",
            )

    def _is_ours(self, name: str) -> bool:
        if is_loopback(name) or is_loopback(self.host):
            return is_loopback(name)
        # No other site can have a bare address as its name.
        return _address(name) is not None or name in (self.host.lower(), own_name())


def is_loopback(host: str) -> bool:
    address = _address(host)
    return host.lower() == "localhost" if address is None else address.is_loopback


def own_name() -> str:
    return socket.gethostname().lower()


def exposure_warning(host: str) -> str | None:
    if is_loopback(host):
        return None
    return (
        f"WARNING: listening on {host}, so other computers can reach this bench. The traffic is "
        "not encrypted, and whoever learns the token can turn RF on. Prefer an SSH tunnel."
    )


def bearer_token(authorization: str) -> str | None:
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def order_of(kind: type[Order], body: bytes) -> Order:
    """An empty body stands for an empty object."""
    try:
        table = json.loads(body.strip() or b"{}")
    except (ValueError, RecursionError) as error:
        raise InputError(f"the request is not JSON: {error}") from None
    if not isinstance(table, dict):
        raise InputError("the request must be a JSON object, in braces")
    if table and not kind.model_fields:
        raise InputError(f"{kind.__name__.lower()} takes no keys")
    return parse_settings(kind, table, "bad request")


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None
