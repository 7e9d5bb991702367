"""Residuals and predictions of every estimator that has a formula."""
