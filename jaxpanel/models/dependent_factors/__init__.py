"""Linear factor models whose factors may depend on each other (Ben-Moshe, 2016)."""
