"""The coverage of intervals, and the size and power of tests, for every estimator."""
