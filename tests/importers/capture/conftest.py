import pytest

from tests.importers.capture.reading import read_file, save


@pytest.fixture
def read(tmp_path):
    """Read a capture from a file whose name says nothing of its format."""
    return lambda content, **options: read_file(save(tmp_path / "input.dat", content), **options)
