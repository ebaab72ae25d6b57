"""The commands on names."""

import typer

from cpnd.ctl.queries import PANEL
from cpnd.ctl.session import session_of
from cpnd.names import Host, host_lines


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=PANEL, epilog="Example: cpnctl hosts")(hosts)


def hosts(context: typer.Context) -> None:
    """The nodes' addresses and host names, as lines of /etc/hosts."""
    session = session_of(context)
    answer = session.query("hosts")
    if session.wants_json:
        session.show(answer)
    else:
        for line in host_lines(Host(**row) for row in answer["hosts"]):
            print(line)
