"""From a packet log or a fluid log to the path of the flow model."""
