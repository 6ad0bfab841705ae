"""Each format of spans, as `Batch`es."""
