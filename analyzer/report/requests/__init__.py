"""The reports for a log of requests, and for a call graph."""
