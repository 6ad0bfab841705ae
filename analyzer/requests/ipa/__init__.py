"""Derivatives from the recorded path."""
