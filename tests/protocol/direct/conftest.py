from tests.daemon.conftest import site

__all__ = ["site"]
