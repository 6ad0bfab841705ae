"""Limits on input, set well above real use. Input that exceeds one is refused."""

NODES = 1_000_000
ENDPOINTS = 100
"""Endpoints in one log. A log with more is not refused: its rarest endpoints are pooled."""
SERVICES = 2_000
"""Services in distributed traces."""
SPAN_DEPTH = 1_000
"""Ancestors of a span. Deeper spans are left out."""
NAME_LENGTH = 1_000
"""Characters in a node's name."""
RECORD_BYTES = 16 * 2**20
"""One frame or block of a capture, or one line of a table."""
DOCUMENT_BYTES = 512 * 2**20
"""One JSON document of a tool's log, such as a HAR file."""
ARCHIVE_MEMBERS = 100_000
METADATA_BYTES = 16 * 2**20
"""A trace's metadata, a scenario, a rules file or a saved report."""
NESTING = 32
"""Levels of nesting in TOML, and in JSON other than a tool's documents."""
LOG_NESTING = 200
"""Levels of nesting in a tool's XML."""
EXPANSION = 1_000
"""Decompressed bytes per compressed byte, once `FREE_EXPANSION_BYTES` have come out."""
FREE_EXPANSION_BYTES = 64 * 2**20
SIMULATED_EVENTS = 200_000_000
"""Rows of a simulated packet log, and packets in one replay."""
FLUID_EVENTS = 20_000_000
"""Events in one run of the fluid simulator, and changes of capacity in one scenario."""
MAGNITUDE = 1e18
"""Any time, size or rate. Squares and cubes of such numbers still fit a float."""
