"""What an estimator returns: estimates, tests, tables and plots."""
