"""The layout of `--help`. Typer's own shows Python's types, and leaves little room for the text."""

import inspect
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args, get_type_hints

from typer.core import TyperCommand, TyperGroup

from trtc_hw.terminal import wrapped

_MOST_WIDTH = 100
_MOST_TERM_WIDTH = 22  # A longer option has its text on the next line.
Entry = tuple[str, str, str]  # the section, the term and its text


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*map(_argument_name, filter(_is_argument, self.params)), "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        kinds = get_type_hints(self.callback)
        entries = (_entry(each, kinds.get(each.name or "")) for each in self.get_params(ctx))
        formatter.write(_page(self, ctx, entries))


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands: dict[str, Any] = dict(self.commands)
        entries = [
            (each.rich_help_panel, name, _paragraphs(each.help)[0])
            for name, each in commands.items()
        ]
        formatter.write(_page(self, ctx, [*entries, *map(_entry, self.get_params(ctx))]))


def _page(command: Any, ctx: Any, entries: Iterable[Entry]) -> str:
    width = min(shutil.get_terminal_size().columns, _MOST_WIDTH) - 1
    usage = " ".join(["Usage:", ctx.command_path, *command.collect_usage_pieces(ctx)])
    blocks = [wrapped(text, width) for text in (usage, *_paragraphs(command.help))]
    listed = sorted(entries, key=lambda entry: entry[0] == "Options")
    column = 4 + max(len(term) for _, term, _ in listed if len(term) <= _MOST_TERM_WIDTH)
    sections: dict[str, list[str]] = {}
    for section, term, text in listed:
        lines = sections.setdefault(section, [f"{section}:"])
        start = f"  {term}  ".ljust(column)
        if len(start) > column:
            lines.append(start.rstrip())
            start = " " * column
        lines.append(start + wrapped(text, width - column).replace("\n", "\n" + " " * column))
    return "\n\n".join([*blocks, *map("\n".join, sections.values())])


def _paragraphs(text: str | None) -> list[str]:
    return [" ".join(each.split()) for each in inspect.cleandoc(text or "").split("\n\n")]


def _entry(parameter: Any, kind: object = None) -> Entry:
    text, default = parameter.help or "", parameter.default
    if isinstance(default, str | Path | int | float) and not isinstance(default, bool):
        shown = f"{default:g}".replace("e+0", "e") if isinstance(default, float) else default
        text += f" [default: {shown}]"
    if _is_argument(parameter):
        return "Arguments", _argument_name(parameter), text
    term = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if not parameter.is_flag:
        term += f" {parameter.metavar or _placeholder(parameter.opts[0], kind)}"
    return getattr(parameter, "rich_help_panel", None) or "Options", term, text


def _placeholder(flag: str, kind: object) -> str:
    """What stands for an option's value: its unit if its name has one, or else its kind."""
    unit = flag.rpartition("-")[2]
    if unit in ("hz", "db", "dbm", "dbi", "deg"):
        return unit.upper()
    words = {int: "N", float: "NUMBER", Path: "PATH"}
    return next((words[each] for each in words if each in (kind, *get_args(kind))), "NAME")


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _argument_name(argument: Any) -> str:
    name = (argument.metavar or argument.name).upper().rstrip(".") + "..." * (argument.nargs != 1)
    return str(name) if argument.required else f"[{name}]"
