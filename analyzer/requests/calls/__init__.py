"""What a log of requests shows without a model: its attempts and requests, totals, incidents and safety."""
