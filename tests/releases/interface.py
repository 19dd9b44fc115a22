"""What programs may use: the public names with their parameters, and the commands' options."""

import inspect
import re
from importlib import import_module

from graphslam_services.cli.app import COMMANDS
from tests import commands

MODULES = [
    "graphslam",
    *(
        f"graphslam.{name}"
        for name in ["association", "client", "eif", "formats.map_server", "interop", "occupancy"]
    ),
    *(
        f"graphslam_frontends.{name}"
        for name in ["clouds", "filters", "laser", "localization", "logs", "motion"]
    ),
    *(f"graphslam_frontends.{name}" for name in ["planning", "planning.pomdp", "sonar"]),
]


def offered():
    """Return a line for each thing that a program can rely on. Lines may only be added."""
    lines = set()
    for module in map(import_module, MODULES):
        for name in module.__all__:
            lines |= _lines(f"{module.__name__}.{name}", getattr(module, name))
    for command in COMMANDS:
        usage = commands.run(command, "--help").partition("Options:")[2]
        for options in re.findall(r"^  (-\w, )?(--[\w-]+)", usage, re.M):
            lines |= {f"graphslam {command} {option.strip(', ')}" for option in options if option}
    return lines


def _lines(path, thing):
    lines = {path}
    if inspect.isclass(thing):
        own = [base for base in thing.__mro__ if base.__module__.startswith("graphslam")]
        names = {n for base in own for n in [*vars(base), *vars(base).get("__annotations__", ())]}
        for name in (name for name in names if not name.startswith("_")):
            member = getattr(thing, name, None)
            lines |= _lines(
                f"{path}.{name}",
                member if inspect.isfunction(member) or inspect.ismethod(member) else None,
            )
        thing = thing.__init__ if "__init__" in names else None
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        lines |= {path + line for line in parameters(thing)}
    return lines


def parameters(function):
    """Return a line for each parameter: its name, its place, and whether it may be left out."""
    lines = set()
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        optional = " optional" if parameter.default is not parameter.empty else ""
        if parameter.name != "self":
            lines.add(f"({parameter.name}){where}{optional}")
    return lines
