"""What the linear GMM estimators share: the instrument builder, and the steps to a `Fit`."""
