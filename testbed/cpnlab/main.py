"""The cpnlab program."""

import os
import pkgutil
import sys
from typing import Any

import typer

from cpnd.ctl.usage import Version, new_app, use_plain_help
from cpnd.files import InputError

LAB_PACKAGES = {"matplotlib", "networkx", "scapy", "topohub"}

_FILE = "etc/scenarios/failover.toml"
COMMANDS = {  # each one's function in `cpnlab.commands`, and an example
    "demo": ("demo:demo", "sudo cpnlab demo"),
    "sim": ("run:sim", f"cpnlab sim {_FILE} --report run.html"),
    "run": ("run:run", f"sudo cpnlab run {_FILE} --json"),
    "compare": ("compare:compare", f"cpnlab compare {_FILE} --seeds 5 --report compare.html"),
    "sweep": ("sweep:sweep", f"cpnlab sweep {_FILE} --vary flow.pps=100,400 --report sweep.html"),
    "reproduce": ("reproduce:reproduce", "cpnlab reproduce antnet --report antnet.html"),
    "import": ("import_:import_", "cpnlab import Abilene.gml > abilene.toml"),
    "dissector": ("tools:dissector", "cpnlab dissector > cpnd.lua"),
    "up": ("playground:up", "sudo cpnlab up diamond"),
    "exec": ("playground:execute", "sudo cpnlab exec a ping -c 3 d"),
    "link": ("playground:link", "sudo cpnlab link b d --delay-ms 60"),
    "down": ("playground:down", "sudo cpnlab down"),
    "bench": ("bench:bench", "cpnlab bench recovery"),
    "agent": ("tools:agent", "cpnlab agent"),
}


def _options(version: Version = False) -> None:
    """Run cpnd networks in namespaces or in virtual time, and measure them."""


def build_app(only: str = "") -> typer.Typer:
    """With `only` that command, if it is one: all imports take longer than a short run."""
    app = new_app(callback=_options, epilog="Example: cpnlab demo")
    for name in [only] if only in COMMANDS else COMMANDS:
        command = pkgutil.resolve_name(f"cpnlab.commands.{COMMANDS[name][0]}")
        shown: dict[str, Any] = {"name": name, "epilog": f"Example: {COMMANDS[name][1]}"}
        if isinstance(command, typer.Typer):
            app.add_typer(command, **shown)
        else:
            settings = {"allow_interspersed_args": name != "exec"}
            app.command(**shown, hidden=name == "agent", context_settings=settings)(command)
    return app


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny
    try:
        use_plain_help(typer.main.get_command(build_app("".join(sys.argv[1:2]))))(
            prog_name="cpnlab"
        )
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
