"""Step 2: the criteria, as pure functions of the parameters and the summaries."""
