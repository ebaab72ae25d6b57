"""cpnlab agent: what `--hosts` starts on each machine."""

import typer


def agent() -> None:
    """Run one node for the controller on standard input. `--hosts` starts this over SSH."""
    from cpnlab.remote.agent import serve

    serve()


def register(app: typer.Typer) -> None:
    app.command(hidden=True)(agent)
