"""Each file decodes one format of spans into `SpanBatch`es."""
