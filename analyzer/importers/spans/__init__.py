"""Distributed traces. Each format is read into one table of spans, which is then repaired."""
