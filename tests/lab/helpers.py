import json
import signal
import subprocess
from pathlib import Path

from cpnd.config import Network
from cpnlab.netns import program

EXAMPLES = Path(__file__).resolve().parents[2] / "etc" / "scenarios"


def network_of(*links, nodes=(), **settings):
    """Links are (a, b, delay_ms). `nodes` are the tables of those that need more than a name."""
    tables = {name: {"name": name} for link in links for name in link[:2]}
    tables |= {node["name"]: node for node in nodes}
    listed = [{"between": (a, b), "delay_ms": delay_ms} for a, b, delay_ms in links]
    return Network.model_validate({"node": list(tables.values()), "link": listed, **settings})


def cpnlab(*arguments, exit_code=0):
    command = [*program("cpnlab"), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert done.returncode == exit_code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def cpnlab_json(*arguments):
    return json.loads(cpnlab(*arguments, "--json").stdout)


def as_from_a_terminal():
    """For `preexec_fn`: a shell may have started the tests with these signals ignored."""
    for each in signal.SIGINT, signal.SIGHUP:
        signal.signal(each, signal.SIG_DFL)
