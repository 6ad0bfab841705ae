"""Finite demand with retries: RPC and HTTP clients, and the server that they share."""
