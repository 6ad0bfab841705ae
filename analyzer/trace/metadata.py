"""The Parquet key-value entry that describes a trace."""

import json
from typing import Any

from analyzer.support import documents

KEY = b"ipa_analyzer"

Metadata = dict[str, Any]
"""A document that `schemas/metadata.schema.json` accepts."""


def parse_metadata(entry: bytes | None, source: str) -> Metadata:
    if entry is None:
        return {}
    document = documents.parse(documents.decode(entry, source, "metadata"), "JSON", source, "metadata")
    documents.validate(document, "metadata", source, "metadata")
    return document


def format_metadata(metadata: Metadata) -> bytes:
    return json.dumps({"format": documents.FORMAT, **metadata}, allow_nan=False).encode()
