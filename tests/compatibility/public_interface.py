"""Describes every public name, signature and flag of whichever streamlsf is imported.

tests/fixtures/interface-VERSION.json is what this prints when `python -m tools.packaging.released` runs it.
"""

import argparse
import dataclasses
import importlib
import inspect
import io
import json
from contextlib import redirect_stdout
from unittest import mock

from streamlsf import cli

MODULES = ["streamlsf", "streamlsf.theory", "streamlsf.integrations.ray", "streamlsf.integrations.langchain"]
PROTOCOLS = {f"__{name}__" for name in ("len", "bool", "contains", "iter", "getitem", "enter", "exit")}
MADE_BY_A_CALL = {"Index", "Snapshot", "Transaction"}  # their constructors are private


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def is_ours(cls):
    return cls.__module__.startswith("streamlsf")


def describe_class(name, cls):
    short = name.rpartition(".")[2]
    bases = [base.__name__ for base in cls.__mro__[1:] if not is_ours(base) or issubclass(base, Exception)]
    described = {name: {"bases": [base for base in bases if base != "ABC"]}}
    if not issubclass(cls, Exception) and short not in MADE_BY_A_CALL:
        described[name]["parameters"] = parameters(cls)
    members = {member for base in filter(is_ours, cls.__mro__) for member in vars(base)}
    members |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for member in sorted(members):
        if not member.startswith("_") or member in PROTOCOLS:
            value = getattr(cls, member, None)
            takes = {"parameters": parameters(value)} if callable(value) and member not in PROTOCOLS else {}
            described[f"{name}.{member}"] = takes
    return described


def describe_commands():
    made, add_parser = {}, argparse._SubParsersAction.add_parser

    def watched(commands, name, **settings):
        return made.setdefault(name, add_parser(commands, name, **settings))

    with mock.patch.object(argparse._SubParsersAction, "add_parser", watched), redirect_stdout(io.StringIO()):
        cli.main(["--help"])
    return {
        f"streamlsf {command} {flag}": {
            "choices": sorted(action.choices or ()),
            "default": repr(action.default),
            "required": action.required,
        }
        for command, parser in made.items()
        for action in parser._actions
        for flag in action.option_strings or [action.metavar or action.dest]
    }


def describe():
    described = describe_commands()
    for module in map(importlib.import_module, MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            if inspect.isclass(value):
                described |= describe_class(name, value)
            else:
                described[name] = {"parameters": parameters(value)} if callable(value) else {}
    return described


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
