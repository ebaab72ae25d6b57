"""The cpnlab program. Each module of `cpnlab.commands` adds its own commands."""

import importlib
import os
import pkgutil
import sys

import typer

from cpnd.ctl.usage import use_plain_help
from cpnd.files import InputError
from cpnlab import commands

LAB_PACKAGES = {"matplotlib", "networkx", "scapy", "topohub"}


def build_app(only: str | None = None) -> typer.Typer:
    """With the commands of all modules, or of `only` one."""
    app = typer.Typer(
        help="Run cpnd networks in namespaces or in virtual time, and measure them.",
        epilog="Example: cpnlab demo",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        if only in (None, module.name):
            importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny
    # A short simulation takes less time than the other commands' imports would.
    only = "run" if sys.argv[1:2] == ["sim"] else None
    try:
        use_plain_help(typer.main.get_command(build_app(only)))()
    except InputError as error:
        print(f"cpnlab: {error}", file=sys.stderr)
        sys.exit(2)
    except ModuleNotFoundError as error:
        if error.name not in LAB_PACKAGES:
            raise
        sys.exit(f"cpnlab: this needs {error.name}; install cpnd with its `lab` extra")
    except Exception as error:
        from cpnlab.netns import LabError
        from cpnlab.sweep.workers import WorkerError

        if not isinstance(error, LabError | WorkerError):
            raise
        sys.exit(f"cpnlab: {error}")
