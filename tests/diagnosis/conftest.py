from tests.daemon.conftest import cpnctl, site

__all__ = ["cpnctl", "site"]
