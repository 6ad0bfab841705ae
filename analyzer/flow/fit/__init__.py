"""Fits the flow model to a packet log or a fluid log, and reconstructs its sample path."""
