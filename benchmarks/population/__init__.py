"""Random services with known truth, on which the estimator's ranges, advice and "safe" are judged."""
