"""A SCPI parser with long and short forms, compound messages and an error queue."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from trtc_hw.sim.emulator import Reply

Handler = Callable[["Call"], str | bytes | None]

_QUEUE_LENGTH = 100
_MAX_MESSAGE_BYTES = 2**16
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)")
_UNITS = {"": 1, "HZ": 1, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9, "DBM": 1, "DB": 1, "S": 1}
_ERRORS = {
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -211: "Trigger ignored",
    -213: "Init ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
}


class ScpiError(Exception):
    """Raised by a handler to queue one of the standard errors. The command has no reply."""

    def __init__(self, code: int) -> None:
        self.code = code


@dataclass(frozen=True)
class Call:
    """The arguments of one command, and the number that ends its `#` keyword."""

    arguments: tuple[str, ...]
    suffix: int

    def text(self, position: int = 0) -> str:
        if position >= len(self.arguments):
            raise ScpiError(-109)
        return self.arguments[position]

    def number(self, position: int = 0) -> float:
        match = _NUMBER.fullmatch(self.text(position).upper())
        if match is None or match[2] not in _UNITS:
            raise ScpiError(-104)
        value = float(match[1]) * _UNITS[match[2]]
        if not math.isfinite(value):
            raise ScpiError(-222)
        return value

    def quoted(self, position: int = 0) -> str:
        text = self.text(position)
        if len(text) < 2 or text[0] not in "'\"" or text[-1] != text[0]:
            raise ScpiError(-104)
        return text[1:-1]

    def choice(self, *keywords: str, position: int = 0) -> str:
        """The short form of the keyword that was given, in either form."""
        for keyword in keywords:
            if self.text(position).upper() in (keyword.upper(), _short(keyword)):
                return _short(keyword)
        raise ScpiError(-224)

    def switch(self) -> bool:
        return self.choice("ON", "OFF", "1", "0") in ("ON", "1")


class ScpiDevice:
    """An `Emulator` that parses SCPI. Subclasses add their commands.

    In a header, [brackets] are optional, a closing 1 is a channel or port number that may be
    left out, and # is a number that the handler receives.
    """

    def __init__(self, identity: str) -> None:
        self.identity = identity
        self._busy_s = 0.0
        self.reset()

    def reset(self) -> None:
        """Restart, as after a power cut."""
        self.errors: list[tuple[int, str]] = []
        self.numbers: dict[str, float] = {}
        self.choices: dict[str, str] = {"format": "ASC", "order": "NORM"}
        self._input = b""
        self._handlers: dict[str, tuple[Handler, int]] = {}
        self._resolved: dict[str, tuple[Handler, int, int]] = {}
        self.on("*IDN?", lambda _: self.identity)
        self.on("*RST", lambda _: self.reset())
        self.on("*CLS", lambda _: self.errors.clear())
        self.on("*WAI", lambda _: self.wait())
        self.on("*OPC?", self._operation_complete)
        self.add_commands()

    def wait(self) -> None:
        """Let the work that has been started come to its end."""

    def _operation_complete(self, _: Call) -> str | None:
        self.wait()
        return self.number_text(1)

    def add_commands(self) -> None:
        raise NotImplementedError

    def connect(self) -> list[Reply]:
        self._input = b""
        return []

    def receive(self, data: bytes) -> list[Reply]:
        *messages, rest = (self._input + data).split(b"\n")
        replies = []
        for message in messages:
            if answers := self._execute(message.decode("latin-1")):
                replies.append(Reply(b";".join(answers) + b"\n", self._busy_s))
                self._busy_s = 0.0
        self._input = rest[:_MAX_MESSAGE_BYTES]
        return replies

    def queue_error(self, code: int, text: str) -> None:
        """Report an error, as an instrument may at any time."""
        if len(self.errors) < _QUEUE_LENGTH:
            self.errors.append((code, text))

    def on(self, header: str, handler: Handler, arguments: int = 0) -> None:
        """Handle a command that takes at most so many arguments."""
        self._handlers[header] = handler, arguments
        self._resolved.clear()

    def numeric(self, header: str, get: Callable[[], float], put: Callable[[float], None]) -> None:
        self.on(header, lambda call: put(call.number()), 1)
        self.on(f"{header}?", lambda _: self.number_text(get()))

    def switched(self, header: str, owner: object, attribute: str) -> None:
        self.on(header, lambda call: setattr(owner, attribute, call.switch()), 1)
        self.on(f"{header}?", lambda _: str(int(getattr(owner, attribute))))

    def chosen(self, header: str, key: str, *keywords: str) -> None:
        """A setting that is kept in `choices`, and starts as the first keyword."""
        self.choices[key] = _short(keywords[0])
        self.on(header, lambda call: self.choices.update({key: call.choice(*keywords)}), 1)
        self.on(f"{header}?", lambda _: self.choices[key])

    def flag(self, header: str, key: str) -> None:
        """A switch that is kept in `choices` as "0" or "1", and starts off."""
        self.choices[key] = "0"
        self.on(header, lambda call: self.choices.update({key: str(int(call.switch()))}), 1)
        self.on(f"{header}?", lambda _: self.choices[key])

    def stored(self, header: str, key: str) -> None:
        """A number that is kept in `numbers`, and starts as 0."""
        self.numbers[key] = 0.0
        self.numeric(header, lambda: self.numbers[key], lambda x: self.numbers.update({key: x}))

    def number_text(self, value: float) -> str:
        return f"{value:+d}" if isinstance(value, int) and value < 1e6 else f"{value:+.11E}"

    def _next_error(self, _: Call) -> str:
        code, text = self.errors.pop(0) if self.errors else (0, "No error")
        return f'{self.number_text(code)},"{text}"'

    def _execute(self, message: str) -> list[bytes]:
        answers, branch = [], ""
        for command in _split(message, ";"):
            header, _, rest = command.replace("\t", " ").partition(" ")
            if not header.startswith("*"):
                header = header if header.startswith(":") else f"{branch}:{header}"
                branch = header.rpartition(":")[0]
            try:
                answer = self._dispatch(header.upper(), tuple(_split(rest, ",")))
            except ScpiError as error:
                self.queue_error(error.code, _ERRORS[error.code])
                break
            if answer is not None:
                answers.append(answer.encode("latin-1") if isinstance(answer, str) else answer)
        return answers

    def _dispatch(self, header: str, arguments: tuple[str, ...]) -> str | bytes | None:
        if header not in self._resolved:
            for template, (handler, most) in self._handlers.items():
                if match := _pattern(template).fullmatch(header):
                    suffix = int(match[1] or 1) if match.groups() else 1
                    self._resolved[header] = handler, most, suffix
                    break
            else:
                raise ScpiError(-113)
        handler, most, suffix = self._resolved[header]
        if len(arguments) > most:
            raise ScpiError(-108)
        return handler(Call(arguments, suffix))


def _short(keyword: str) -> str:
    return re.sub("[a-z]", "", keyword)


def _split(text: str, separator: str) -> list[str]:
    """Cut at each separator that is not inside quotes."""
    parts = re.findall(rf"""(?:"[^"]*"|'[^']*'|[^{separator}])+""", text)
    return [part.strip() for part in parts if part.strip()]


@cache
def _pattern(template: str) -> re.Pattern[str]:
    if template.startswith("*"):
        return re.compile(re.escape(template))
    pattern = ""
    for bracket, keyword, number in re.findall(r"(\[?):?([A-Za-z]+)([1#]?)", template):
        suffix = {"": "", "1": "1?", "#": r"([0-9]{0,4})"}[number]
        node = f":(?:{keyword.upper()}|{_short(keyword)}){suffix}"
        pattern += f"(?:{node})?" if bracket else node
    return re.compile(pattern + (r"\?" if template.endswith("?") else ""))
