"""The commands that change who is in a network, and its signed file."""

import typer

from cpnd.membership.commands import admin, inviting, joining


def register(app: typer.Typer) -> None:
    for module in joining, inviting, admin:
        module.register(app)
