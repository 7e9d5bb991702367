"""Estimators for a user's own covariance structure, moment function or likelihood."""
