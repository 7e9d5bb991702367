"""From tables to labelled arrays. All input is checked here, once."""
