"""Panel regression with non-classical measurement error (Hayakawa and Yamagata, 2022)."""
