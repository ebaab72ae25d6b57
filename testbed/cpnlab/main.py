"""The cpnlab program. Each module of `cpnlab.commands` adds its own commands."""

import importlib
import pkgutil
import sys

import typer

from cpnd.ctl.usage import use_plain_help
from cpnd.files import InputError
from cpnlab import commands
from cpnlab.netns import LabError
from cpnlab.sweep.workers import WorkerError

LAB_PACKAGES = {"matplotlib", "networkx", "scapy", "topohub"}


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Run cpnd networks in namespaces or in virtual time, and measure them.",
        epilog="Example: cpnlab demo",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    try:
        use_plain_help(typer.main.get_command(build_app()))()
    except InputError as error:
        print(f"cpnlab: {error}", file=sys.stderr)
        sys.exit(2)
    except (LabError, WorkerError) as error:
        sys.exit(f"cpnlab: {error}")
    except ModuleNotFoundError as error:
        if error.name not in LAB_PACKAGES:
            raise
        sys.exit(f"cpnlab: this needs {error.name}; install cpnd with its `lab` extra")
