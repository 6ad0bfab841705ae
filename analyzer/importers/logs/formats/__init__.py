"""Each tool has one file here, with a tuple `FORMATS`. A new file is found without being listed."""
