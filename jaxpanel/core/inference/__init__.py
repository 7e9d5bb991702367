"""Step 4: standard errors, rank, tests of fit, profiles and bootstrap draws."""
