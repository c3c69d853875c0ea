"""A record of the bytes that pass between the drivers and their devices."""

from collections.abc import Callable
from typing import Literal

# Called with the device ("surface" or "vna"), the event and its bytes. A driver reports "open"
# for each connection that it makes, with no bytes.
Trace = Callable[[str, Literal["open", "sent", "received"], bytes], None]
