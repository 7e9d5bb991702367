"""Timings beside other programs, and long simulations. Run one as `python -m benchmarks.NAME`."""
