"""What keeps a first run short. `jit` is the way in.

`kernel`, `pipeline` and `shortcuts` compile with less work than numba does. `workers` compile on the other
cores what `plans` say is to come, and hand it over through the `cache`.
"""
