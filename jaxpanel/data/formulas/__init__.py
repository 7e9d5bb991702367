"""Formulas: their syntax, and the columns that their terms stand for."""
