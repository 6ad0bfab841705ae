"""Runs the fitted nodes over the capacity recovered from a trace, at other timeouts."""
