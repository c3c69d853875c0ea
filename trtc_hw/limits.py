"""Sizes beyond which input is refused before any work. docs/files.md lists them."""

from trtc_hw.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
MAX_ELEMENTS = 65_536
MAX_USERS = 256
MAX_STATES = 256
MAX_SLOTS = 256
MAX_FRAMES = 65_536
MAX_TABLE_ENTRIES = 2**27  # frames x elements x slots
MAX_WAIT_S = 1_000_000  # ZeroMQ, VISA and Windows count a timeout's milliseconds in 32 bits.


def check_limit(what: str, count: int, limit: int) -> None:
    """Refuse `count` of `what` (a plural noun) above `limit`."""
    if count > limit:
        raise InputError(f"{count:,} {what} is above the limit of {limit:,}")
