"""cpnd-hosts beside a real daemon, on a hosts file of the test's own."""

import pytest

from cpnlab.netns.process import program
from cpnlab.netns.rig import Rig
from tests.daemon.sites import Site, eventually

pytestmark = pytest.mark.root


def test_names_resolve_and_follow_the_file(tmp_path):
    (path := tmp_path / "hosts").write_text(own := "127.0.0.1 localhost\n")
    with Rig() as rig:
        here, other = Site(rig).hosts(["here", "Zürich"])

        def address_of(name):
            script = 'mount --bind "$0" /etc/hosts && getent -s files hosts "$1"'
            found = here.namespace.run("unshare", "-m", "sh", "-c", script, path, name, check=False)
            return found.stdout.partition(" ")[0]

        here.configure(here.node(), other.node())
        here.start()
        flags = "--socket", here.socket_path, "--file", path
        keeper = here.namespace.spawn(*program("cpnd-hosts"), *flags)
        eventually(lambda: address_of("xn--zrich-kva.cpn.internal") == other.address6)
        printed = here.namespace.run(*program("cpnctl"), "hosts", *flags[:2]).stdout
        assert (
            printed.startswith("10.77.0.1 here.cpn.internal here\n") and printed in path.read_text()
        )

        here.reload(here.node(), other.node(name="geneva", addresses=["10.77.0.9/24"]))
        eventually(lambda: address_of("geneva") == "10.77.0.9")
        assert "xn--" not in path.read_text()
        keeper.stop()
        assert address_of("geneva") == "10.77.0.9"
        here.namespace.run(*program("cpnd-hosts"), "--remove", *flags)
    assert path.read_text() == own
