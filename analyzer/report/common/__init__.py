"""The blocks that a report is made of, and the parts that several models share."""
