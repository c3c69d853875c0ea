"""Setting up an instrument whose family has many models, some of which lack a setting."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from trtc_hw.drivers.recovery import LinkFault
from trtc_hw.drivers.visa.session import Session, as_number
from trtc_hw.errors import DeviceError


@dataclass(frozen=True)
class Tidy:
    """A setting that the last user may have left in a state that would spoil the work."""

    header: str
    value: str
    # What a wrong state does, in words that follow "so". Without it, no state is refused.
    harm: str = ""
    also: tuple[str, ...] = ()  # other harmless states
    or_headers: tuple[str, ...] = ()  # how models that lack `header` may spell it

    def accepts(self, reply: str) -> bool:
        return any(_means(reply, value) for value in (self.value, *self.also))


class Setup:
    """Sends settings, and judges them by what is read back rather than by the error queue."""

    def __init__(self, session: Session, name: str) -> None:
        self._session, self._name = session, name
        self._unanswered: set[str] = set()
        self._takes_compound_messages: bool | None = None  # until a reply shows it
        self._has_error_queue = False

    def begin(self) -> None:
        """Forget the last user's errors, and find out whether new ones can be read."""
        self._session.send(["*CLS"])
        self._has_error_queue = self.ask("SYST:ERR?") is not None

    def errors(self) -> list[str]:
        return self._session.queued_errors() if self._has_error_queue else []

    def check_errors(self, doing: str) -> None:
        if errors := self.errors():
            raise DeviceError(f"{self._name} reported {'; '.join(errors)} after {doing}")

    def require(self, *commands: str) -> None:
        """Send commands that every model must take."""
        for command in commands:
            self._session.send([command])
            self.check_errors(command)

    def tidy(self, settings: Iterable[Tidy]) -> None:
        """Undo what was left. A refusal matters only if the state that is read back does harm.

        A model that answers no query for a setting is taken not to have that setting.
        """
        for setting in settings:
            for header in (setting.header, *setting.or_headers):
                command = f"{header} {setting.value}"
                self._session.send([command])
                refusals = "".join(f" ({error})" for error in self.errors())
                if (reply := self.ask(f"{header}?") if setting.harm else None) is not None:
                    break
            if reply is not None and not setting.accepts(reply):
                raise DeviceError(
                    f"{self._name} did not take {command}{refusals}: the setting is still "
                    f"{reply}, so {setting.harm}. Change it on the front panel, or press Preset"
                )

    def ask(self, query: str) -> str | None:
        """The reply to a query that some models lack, or None."""
        if query in self._unanswered:
            return None
        reply = self._reply_if_any(query)
        if reply is None:
            self._unanswered.add(query)
            self.errors()  # The refusal has queued one.
        return reply

    def number(self, query: str) -> float | None:
        """As `ask`, for a number."""
        reply = self.ask(query)
        return None if reply is None else as_number(query, reply.encode())

    def _reply_if_any(self, query: str) -> str | None:
        """Some parsers drop a whole message that they cannot follow, so silence is no fault here.

        A new connection then keeps a late reply from answering the next query.
        """
        session = self._session
        for compound in (False,) if self._takes_compound_messages is False else (True, False):
            try:
                with session.briefly():
                    reply = session.optional(query) if compound else session.text(query)
            except LinkFault:
                session.connect()
                session.identify()
                if self.errors() and self._takes_compound_messages:
                    return None  # It has refused the query itself, so it need not be asked alone.
            else:
                self._takes_compound_messages = compound
                return reply
        return None


def _means(reply: str, value: str) -> bool:
    """Whether a reply is this value: the same number, or the same keyword in either form."""
    switches = {"OFF": "0", "ON": "1"}
    got, wanted = (switches.get(word, word) for word in (reply.strip("\"'").upper(), value.upper()))
    try:
        return float(re.sub(r"(DBM?|HZ)$", "", got)) == float(wanted)
    except ValueError:
        # The units dBm and dBmV differ only in their ends, so they have no long form.
        return got == wanted or (wanted != "DBM" and got.startswith(wanted))
