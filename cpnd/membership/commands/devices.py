"""`cpnctl invite --wireguard`. The device's private key is made here, and only printed."""

import io
import sys

from cpnd.ctl.commands.setup import protect_output
from cpnd.ctl.session import Session
from cpnd.daemon.client import Json
from cpnd.membership.commands.changing import TIMEOUT_S, tell

_WHITE_ON_BLACK, _PLAIN = "\033[97;40m", "\033[0m"  # a light theme would invert the code


def invite_device(session: Session, arguments: Json) -> None:
    from cpnd.devices.profile import with_private_key
    from cpnd.keys import encode_key, generate_key, public_key

    key = None if arguments["public_key"] else generate_key()
    given = {"public_key": encode_key(public_key(key))} if key else {}
    answer = session.query("invite-device", arguments | given, TIMEOUT_S)
    text = with_private_key(answer["profile"], key) if key else answer["profile"]
    if session.wants_json:
        session.show(answer | {"profile": text})
        return
    if key:
        protect_output()
    print(text, end="", flush=True)
    if sys.stderr.isatty():
        if key and sys.stdout.isatty():
            _show_code(text)
        secret = "The private key is stored nowhere else." if key else "Add its private key."
        tell(f"Give this to the WireGuard app. {secret}")
        tell(f"{answer['gateway']} is its gateway, and can read its traffic.")


def _show_code(text: str) -> None:
    import segno

    try:
        segno.make_qr(text, error="L").terminal(drawn := io.StringIO(), compact=True)
    except segno.DataOverflowError:
        tell("The network has too many subnets for a QR code.")
        return
    for line in drawn.getvalue().splitlines():
        print(f"{_WHITE_ON_BLACK}{line}{_PLAIN}", file=sys.stderr)
