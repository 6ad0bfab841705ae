"""Estimates, from a log of attempts, the servers, clients and demand that could have produced it."""
