"""The reports for TCP."""
