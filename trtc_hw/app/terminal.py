"""Text that is safe to show: names, paths and devices' replies cannot steer the terminal."""

import re

# The control characters but for tab and newline, and those that reorder the text around them.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """`text` with each control character spelt out, as in a Python string."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)
