"""One file for each tool, with a tuple `FORMATS`. A new file is found without being listed."""
