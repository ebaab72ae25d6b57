import json
import signal
import subprocess
from pathlib import Path

from cpnlab.netns import program

EXAMPLES = Path(__file__).resolve().parents[2] / "etc" / "scenarios"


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
