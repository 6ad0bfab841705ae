"""Senders that ramp up and back off: the stochastic flow model of the paper."""
