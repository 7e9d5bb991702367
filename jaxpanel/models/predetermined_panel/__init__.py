"""The likelihood of Moral-Benito: a dynamic panel with predetermined regressors."""
