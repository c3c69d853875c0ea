"""Text for a terminal: wrapped between words, and with no control characters to steer it."""

import re

# The control characters but for tab and newline, and those that reorder the text around them.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_WORDS = re.compile(r"( *)((?:`[^`]*`|[^ ])+)")  # each with the spaces before it
_LEAD_IN = re.compile(r"[A-Z]+ {2,}|[* ]+")  # a status such as OK, a bullet, or an indent


def printable(text: str) -> str:
    """`text` with each control character spelt out, as in a Python string."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def wrapped(text: str, width: int) -> str:
    """`text` in lines of at most `width`, broken at spaces only.

    A longer word, such as a path, stays whole, and so does a command in backticks. The later lines
    of an item in a list, or of an indented line, start below its text.
    """
    lines = []
    for given in text.split("\n"):
        indent = " " * (len(start[0]) if (start := _LEAD_IN.match(given)) else 0)
        line = ""
        for gap, word in _WORDS.findall(given):
            if len(line) > len(indent) and len(line + gap + word) > width:
                lines.append(line)
                line, gap = indent, ""
            line += gap + word
        lines.append(line)
    return "\n".join(lines)
