import pytest

from cpnlab.networks.resolve import Hints, import_network


@pytest.fixture
def load(tmp_path):
    """Save text or bytes as a file, and import it."""

    def load(content, name="net.csv", **hints):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return import_network(name, tmp_path, Hints(**hints))

    return load
