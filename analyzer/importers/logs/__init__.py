"""The logs of load testers, proxies and browsers.

Each file of `formats/` describes one tool. `wrappers` takes off what a platform has put around the lines, and
`catalogue` picks the description. One of `readers` or `documents` splits the text into named fields, and
`reader` turns those into the cells of a table of requests.
"""
