import pytest

from tests.support.containers import as_lines


@pytest.fixture
def write(tmp_path):
    """Saves bytes, text, or records as lines of JSON, and gives the path."""

    def written(data):
        data = data.encode() if isinstance(data, str) else data
        (path := tmp_path / "log").write_bytes(data if isinstance(data, bytes) else as_lines(data))
        return path

    return written
