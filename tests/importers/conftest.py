import pytest

from analyzer.importers import open_trace
from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file whose name says nothing of its format."""

    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        trace = open_trace(path, ReadOptions(**options))
        list(trace.read())
        return trace

    return read


@pytest.fixture
def refusal(read):
    """The message with which such a file is refused."""

    def refusal(content, **options):
        with pytest.raises(InputError) as caught:
            read(content, **options)
        assert caught.value.source.endswith("table")
        return str(caught.value)

    return refusal
