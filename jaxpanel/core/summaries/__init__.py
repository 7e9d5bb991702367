"""Step 1: from weighted units to the few sums that a criterion needs."""
