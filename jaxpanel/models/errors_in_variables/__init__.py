"""Errors in variables without instruments: log characteristic functions, and cumulants."""
