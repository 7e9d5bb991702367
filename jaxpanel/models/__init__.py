"""The estimators: each prepares data, states its structure, and hands both to the engine."""
