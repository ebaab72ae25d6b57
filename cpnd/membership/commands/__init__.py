"""The commands that change who is in a network, and its signed file."""

import typer

from cpnd.membership.commands import admin, enrol, inviting


def register(app: typer.Typer) -> None:
    for module in enrol, inviting, admin:
        module.register(app)
