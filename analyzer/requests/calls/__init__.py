"""Attempts as a log shows them, each with its caller, endpoint, server and weight."""
