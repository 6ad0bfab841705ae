"""Senders that share a link: the paper's stochastic flow model, and senders with windows and real timers."""
