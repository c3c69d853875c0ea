"""Match the users of a pattern log to those of a bench file."""

import re
from collections.abc import Hashable, Sequence

from trtc_hw.app.bench.experiment import User
from trtc_hw.drivers.files import PatternLog
from trtc_hw.drivers.files.parsing.columns import label_of, words
from trtc_hw.drivers.files.parsing.log_header import FILE_WORDS
from trtc_hw.drivers.files.parsing.text import listed
from trtc_hw.drivers.files.sweeps.sweep import parameter_in
from trtc_hw.errors import InputError

_ADVICE = "give --reading-column once for each of the bench's users, in their order"


def match_users(
    log: PatternLog, users: Sequence[User], *, in_order: bool
) -> tuple[list[int], list[str]]:
    """Return the index of each bench user's readings in the log, and notes on the choice.

    Users match by name, then by S-parameter, and the rest by order. `in_order` says that the log's
    columns were listed by hand; their order then counts unless every user has a match.
    """
    found = _unique_matches([_key(u.name) for u in users], [_key(name) for name in log.users])
    # "user 1" may be the first user in a log, and the second in a bench file that names none.
    if len(found) < len(users):
        found = {k: index for k, index in found.items() if users[k].name != f"user {k}"}
    by_parameter = _unique_matches([parameter_in(u.parameter) for u in users], log.parameters)
    found = {k: index for k, index in by_parameter.items() if index not in found.values()} | found
    if in_order and len(found) < len(users):
        found = {}

    unmatched = [k for k in range(len(users)) if k not in found]
    spare = [index for index in range(len(log.users)) if index not in found.values()]
    by_order = dict(zip(unmatched, spare, strict=False))
    conflicts = [
        k
        for k, index in by_order.items()
        if log.parameters[index] not in (None, parameter_in(users[k].parameter))
    ]
    if unmatched and (len(spare) != len(unmatched) or (found and conflicts)):
        wanted = listed([f"{user.name!r} ({user.parameter})" for user in users])
        raise InputError(
            f"it has readings of {len(log.users)} user(s), {listed([*map(repr, log.users)])}, but "
            f"the bench file has {len(users)}: {wanted}; {_ADVICE}"
        )
    order = [(found | by_order)[k] for k in range(len(users))]

    notes = []
    pairs = listed([f"{u.name!r} is {log.users[i]!r}" for u, i in zip(users, order, strict=True)])
    if conflicts or len(unmatched) > 1 or (unmatched and found):
        notes.append(
            f"The bench's users could not all be matched to the log's by name or S-parameter, so "
            f"their order was used: {pairs}. If that is wrong, {_ADVICE}."
        )
    elif order != sorted(order):
        notes.append(f"The bench's users were matched to the log's by name or parameter: {pairs}.")
    if not unmatched and spare:
        unused = listed([repr(log.users[index]) for index in spare])
        notes.append(f"The readings of {unused} were ignored, since the bench has no such user.")
    return order, notes


def _key(name: str) -> str:
    """Reduce "Left horn", "left_horn_dbm" and "left-horn file S21" to the same text."""
    found = [word for word in words(label_of(name)) if word not in FILE_WORDS]
    return "".join([word for word in found if not re.fullmatch(r"s\d+", word)] or found)


def _unique_matches(wanted: Sequence[Hashable], offered: Sequence[Hashable]) -> dict[int, int]:
    return {
        k: offered.index(key)
        for k, key in enumerate(wanted)
        if key and wanted.count(key) == offered.count(key) == 1
    }
