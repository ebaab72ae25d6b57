from tests.daemon.conftest import cpnctl, hosts, running, site

__all__ = ["cpnctl", "hosts", "running", "site"]
