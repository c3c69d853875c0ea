"""Describe the public interface as JSON. `python -m tests.interface` prints it, for a release."""

import dataclasses
import inspect
import json
from importlib import import_module

import typer

from trtc_hw.app.cli import app

PACKAGES = [
    *("", ".air", ".app", ".app.studies", ".calibration", ".mapping", ".solver"),
    *(".drivers.files", ".drivers.surface", ".drivers.vna", ".sim.surfaces", ".sim.vnas"),
]
# The docs and examples import from these modules, which have no `__all__`.
MODULES = [
    *(".devices", ".errors", ".geometry", ".rates", ".drivers.trace", ".sim.bench"),
    *(".sim.channels", ".sim.faults", ".sim.link", ".sim.physics", ".sim.replay"),
    *(".sim.scene", ".sim.server", ".boards", ".sim.solved_panel", ".sim.visa_servers"),
]


def parameters(function):
    """Each parameter as [name, kind, whether it has a default]."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class
        return []
    return [[each.name, each.kind.name, each.default is not each.empty] for each in found]


def members(kind):
    """The public methods, properties and fields that this project gave a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("trtc_hw")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def python_names():
    """The parameters of each public name, or None where it cannot be called."""
    found = {}
    for path in PACKAGES + MODULES:
        module = import_module(f"trtc_hw{path}")
        defined = [
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", None) == module.__name__ and not name.startswith("_")
        ]
        for name in getattr(module, "__all__", defined):
            value, full_name = getattr(module, name), f"{module.__name__}:{name}"
            found[full_name] = parameters(value) if callable(value) else None
            for member in members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                is_method = inspect.isfunction(method) or inspect.ismethod(method)
                found[f"{full_name}.{member}"] = parameters(method) if is_method else None
    return found


def commands():
    """Each command's positional arguments, its flags, and those of both that are required."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        options = [each for each in command.params if each.param_type_name == "option"]
        found[name] = {
            "arguments": len(arguments),
            "flags": sorted(flag for each in options for flag in each.opts + each.secondary_opts),
            "required": sum(each.required for each in command.params),
        }
    return found


if __name__ == "__main__":
    entries = python_names() | {f"trtc {name}": value for name, value in commands().items()}
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(entries.items()))
    print("{\n" + ",\n".join(lines) + "\n}")
