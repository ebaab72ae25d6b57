"""cpnlab bench: one subcommand for each benchmark. Only the one that is asked for is imported."""

import importlib
import pkgutil
from typing import Any

import typer
from typer.core import TyperGroup

from cpnlab import benchmarks


class _Benchmarks(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return [name for name in _module_names() if self.get_command(ctx, name)]

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _module_names():
            return None
        module = importlib.import_module(f"{benchmarks.__name__}.{cmd_name}")
        if not hasattr(module, "command"):
            return None
        app = typer.Typer(add_completion=False)
        example = getattr(module, "EXAMPLE", f"cpnlab bench {cmd_name} --json")
        app.command(cmd_name, epilog=f"Example: {example}")(module.command)
        return typer.main.get_command(app)


def _module_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]


bench = typer.Typer(
    cls=_Benchmarks, help="Measure cpnd against its targets and its peers.", no_args_is_help=True
)
