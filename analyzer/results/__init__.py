"""Results as plain data: frozen dataclasses whose fields are the keys of the JSON reports.

Lists follow `nodes`. Times are seconds, goodput is bytes per second of trace, and derivatives are that per
second of timeout. What does not apply is None.
"""
