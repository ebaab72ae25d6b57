"""Prints, as JSON, all that a program can rely on in whichever release it is run by.

Its argument is the last release's docs/api.md, whose table lists the public names.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import sys
from pathlib import Path

import typer

ARGPARSE_PROGRAMS = {
    "cpnd": "cpnd.daemon.main",
    "cpnd-ga": "cpnd.daemon.ga",
    "cpnd-cre": "cpnd.sdn.main",
}
PLAIN = bool, int, float, str, bytes, tuple, type(None)


def public_names(page):
    for modules, names in re.findall(r"^\| (`cpn.*?) \| (.*?) \|", page, re.MULTILINE):
        for module in map(importlib.import_module, re.findall("`(.*?)`", modules)):
            for name in re.findall("`(.*?)`", names) or defined_in(module):
                yield f"{module.__name__}.{name}", getattr(module, name)


def defined_in(module):
    """Without what it merely imports."""
    pattern = r"^(?:class |def )?([A-Za-z]\w*)(?=\(|:| =)"
    return [
        name
        for name in re.findall(pattern, inspect.getsource(module), re.M)
        if name in vars(module)
    ]


def parameters(function):
    def default(parameter):
        if parameter.default is parameter.empty:
            return "required"
        return repr(parameter.default) if isinstance(parameter.default, PLAIN) else "optional"

    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each)] for each in found]


def describe(name, thing):
    """Yields each name, with its parameters if it can be called."""
    if inspect.isfunction(thing):
        yield name, parameters(thing)
    elif inspect.isclass(thing) and thing.__module__.startswith("cpn"):
        is_record = dataclasses.is_dataclass(thing) or hasattr(thing, "__struct_fields__")
        yield name, parameters(thing) if is_record or hasattr(thing, "_fields") else None
        for base in (each for each in thing.__mro__ if each.__module__.startswith("cpn")):
            for member in {*vars(base), *vars(base).get("__annotations__", ())}:
                if not member.startswith("_") or member == "__init__":
                    found = inspect.getattr_static(thing, member, None)
                    yield (
                        f"{name}.{member}",
                        parameters(found) if inspect.isfunction(found) else None,
                    )
    else:
        yield name, None


def command_flags(path, command):
    yield path
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    least = sum(each.required for each in arguments)
    yield from (f"{path} with {count} argument(s)" for count in range(least, len(arguments) + 1))
    yield from (f"{path} argument {number + 1}" for number in range(len(arguments)))
    for option in (each for each in command.params if each not in arguments):
        for flag in *option.opts, *option.secondary_opts:
            yield f"{path} {flag}{'' if option.is_flag else ' VALUE'}"
    for name in command.list_commands(None) if hasattr(command, "list_commands") else ():
        yield from command_flags(f"{path} {name}", command.get_command(None, name))


def help_flags(program, module):
    sys.argv = [program, "--help"]
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        importlib.import_module(module).main()
    return [f"{program} {flag}" for flag in re.findall(r"^  (--[\w-]+)", text.getvalue(), re.M)]


def flags():
    from cpnd.ctl.main import build_command
    from cpnlab.main import build_app

    yield from command_flags("cpnctl", build_command())
    yield from command_flags("cpnlab", typer.main.get_command(build_app()))
    for program, module in ARGPARSE_PROGRAMS.items():
        yield from help_flags(program, module)


def table_keys(path, schema, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    for key, inner in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from table_keys(f"{path}.{key}", inner, definitions)
    for inner in *schema.get("anyOf", ()), *filter(None, [schema.get("items")]):
        yield from table_keys(path, inner, definitions)


def file_keys():
    from cpnd.config import Network
    from cpnd.routing.registry import algorithm_names, find_algorithm
    from cpnlab.scenario import Scenario

    tables = {"network": Network, "scenario": Scenario}
    tables |= {f"parameters.{name}": find_algorithm(name).Parameters for name in algorithm_names()}
    for path, table in tables.items():
        yield path
        schema = table.model_json_schema()
        yield from table_keys(path, schema, schema.get("$defs", {}))


if __name__ == "__main__":
    import cpnd

    names = public_names(Path(sys.argv[1]).read_text())
    api = dict(entry for name, thing in names for entry in describe(name, thing))
    found = {"api": api, "flags": list(flags()), "keys": list(file_keys()), "at": cpnd.__file__}
    print(json.dumps(found))
