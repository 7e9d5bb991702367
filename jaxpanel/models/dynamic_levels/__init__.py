"""A dynamic model in levels, with time-invariant regressors that are endogenous."""
