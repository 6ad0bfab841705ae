"""Derivatives by each timeout, from the recorded path alone: of one `hop`, and of a call `graph`."""
