"""GMM with proxies for unobserved common factors (Juodis and Sarafidis, 2020)."""
