"""The steps that the families of models share, from prepared data to a fit."""
