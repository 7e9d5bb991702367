"""Pooled and within least squares."""
