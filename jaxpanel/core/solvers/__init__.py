"""Step 3: minimise a criterion, or find a fixed point, in one compiled loop."""
