"""Utilities for all other folders: errors, limits, units, files, progress, threads and compilation."""
