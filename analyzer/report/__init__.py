"""Results as people read them.

A report is a list of blocks, which the terminal and the web page both draw. `common` defines the blocks,
`drawing` draws them, and each model's folder words its own results.
"""
