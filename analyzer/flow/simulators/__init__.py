"""Exact fluid and packet simulators, and the scenarios that drive them."""
