"""The simulator: one agenda of events, to which servers and policies react."""
