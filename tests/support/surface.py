"""The public names, parameters and flags, one to a line. Run this file to list them."""

import argparse
import inspect
import re
from importlib import import_module

from qiskit_mbo.cli.arguments import build_parser

MODULES = "", ".algorithms", ".converters", ".problems", ".sampling", ".settlement", ".translators"


def _parameters(name, function):
    yield name
    listed = inspect.signature(function).parameters.values()
    for place, each in enumerate(each for each in listed if each.name != "self"):
        yield f"{name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name}) at {place}"
        if each.default is not each.empty:
            yield f"{name}({each.name}) may be left out"


def _members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("qiskit_mbo")]
    if inspect.isfunction(kind.__init__) and not name.endswith(("Result", "Error")):
        yield from _parameters(name, kind)
    for base in own:
        # Attributes that are set on instances are known from the docstring.
        described = (base.__doc__ or "").partition("Attributes:")[2]
        attributes = [*inspect.get_annotations(base), *re.findall(r"^ +(\w+): ", described, re.M)]
        for member in {*vars(base), *attributes}:
            found = getattr(kind, member, None)
            if member.startswith("_") or ":meta private:" in (inspect.getdoc(found) or ""):
                continue
            is_method = inspect.isfunction(found) or inspect.ismethod(found)
            yield from _parameters(f"{name}.{member}", found) if is_method else [f"{name}.{member}"]


def _flags(parser, name):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, own in action.choices.items():
                yield from _flags(own, f"{name} {command}")
            continue
        for flag in action.option_strings or [action.metavar]:
            yield f"{name} {flag}"
            yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def surface():
    lines = set(_flags(build_parser(), "qiskit-mbo"))
    for module in (import_module(f"qiskit_mbo{end}") for end in (*MODULES, ".visualization")):
        for name in module.__all__:
            found = getattr(module, name)
            lines.add(f"{module.__name__}.{name}")
            if inspect.isclass(found):
                lines.update(_members(name, found))
            elif inspect.isfunction(found):
                lines.update(_parameters(name, found))
    return lines


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
