"""The text of --help. typer's own shows Python's types, and differs from release to release."""

import inspect
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum
from functools import partial
from pathlib import PurePath
from typing import Annotated, Any

import typer

from cpnd import __version__


def new_app(**settings: Any) -> typer.Typer:
    """With rich's markup, typer would print nothing for a program that is given no command."""
    return typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        **settings,
    )


def _print_version(context: typer.Context, value: bool) -> None:
    if value:
        print(context.info_name, __version__)
        raise typer.Exit


Version = Annotated[
    bool, typer.Option("--version", "-V", help="Print the version.", callback=_print_version)
]


def use_plain_help(command: Any) -> Any:
    """Change a command that typer has built, and all below it, which may be built only later."""
    command.format_help = partial(_write_help, command)
    command.collect_usage_pieces = partial(_usage_pieces, command)
    if find := getattr(command, "get_command", None):
        command.get_command = lambda *given: (found := find(*given)) and use_plain_help(found)
    return command


def _usage_pieces(command: Any, _: Any) -> list[str]:
    pieces = ["[OPTIONS]"]
    for argument in filter(_is_argument, command.params):
        name = term(argument)
        pieces.append(name if argument.required or name.startswith("[") else f"[{name}]")
    return pieces + ["COMMAND ..."] * hasattr(command, "commands")


def _write_help(command: Any, context: Any, formatter: Any) -> None:
    command.format_usage(context, formatter)
    formatter.write_paragraph()
    formatter.write_text(inspect.cleandoc(command.help or ""))
    sections = defaultdict(list)
    for name in command.list_commands(context) if hasattr(command, "commands") else ():
        each = command.get_command(context, name)
        panel = each.rich_help_panel if isinstance(each.rich_help_panel, str) else "Commands"
        if not each.hidden:
            sections[panel].append((name, inspect.cleandoc(each.help or "").split("\n\n")[0]))
    for each in sorted(command.get_params(context), key=_is_argument, reverse=True):
        if not getattr(each, "hidden", False):
            title = "Arguments" if _is_argument(each) else "Options"
            sections[title].append((term(each), " ".join(_sentences(each))))
    for title, rows in sections.items():
        with formatter.section(title):
            formatter.write_dl(rows)
    if command.epilog:
        formatter.write(f"\n{command.epilog}\n")


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def term(parameter: Any) -> str:
    """A parameter as the user types it, such as `-c, --count COUNT`."""
    if _is_argument(parameter):
        name: str = parameter.metavar or parameter.name.upper()
        return name + "..." * (parameter.nargs == -1 and not name.endswith("..."))
    flags = sorted(parameter.opts, key=len)
    names = ", ".join([*flags, *parameter.secondary_opts])
    if parameter.is_flag or parameter.count:
        return names
    value = "|".join(_choices(parameter)) or flags[-1].rpartition("-")[2].upper()
    return f"{names} {parameter.metavar or value}"


def _choices(parameter: Any) -> list[str]:
    kind = getattr(parameter, "type_descriptor", None) or parameter.type
    return [_shown(each) for each in getattr(kind, "choices", None) or ()]


def _sentences(parameter: Any) -> Iterator[str]:
    yield parameter.help or ""
    if _is_argument(parameter) and (choices := _choices(parameter)):
        yield f"One of: {', '.join(choices)}."
    default = (
        parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
    )
    is_plain = isinstance(default, str | int | float | Enum | PurePath)
    if parameter.show_default and is_plain and not isinstance(default, bool) and default != "":
        yield f"Default: {_shown(default)}"


def _shown(value: Any) -> str:
    value = value.value if isinstance(value, Enum) else value
    return f"{value:g}" if isinstance(value, float) else str(value)
