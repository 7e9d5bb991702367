"""Likelihood-based estimators of short dynamic panels (Jin, Lee and Yu, 2019)."""
