"""The logs of load testers, proxies, browsers and tracers.

A file of `formats/` describes one tool. `wrappers` takes off what a platform has put around the lines,
`catalogue` picks the description, one of `readers` or `documents` splits the text into named fields, and
`reader` turns those into the cells of a table of requests.
"""
