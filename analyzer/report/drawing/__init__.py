"""Draws blocks as text in a terminal, and as the charts of a web page."""
