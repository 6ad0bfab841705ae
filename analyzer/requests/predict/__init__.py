"""Replay, and what rests on it: predictions, headroom, tuning and the verdict."""
