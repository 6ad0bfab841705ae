"""Fits real senders to a packet log: their messages, windows and timers, and the queue that they share."""
