"""A user's own structure of means and covariances."""
