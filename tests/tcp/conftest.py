import pytest

from tests.importers.capture.reading import read_file, save
from tests.tcp.auditing import audit_of


@pytest.fixture
def audit(tmp_path):
    """The audit of a TCP timeline."""

    def audit(content, group="flow", **choices):
        return audit_of(read_file(save(tmp_path / "capture", content), group=group).capture.trace, **choices)

    return audit
