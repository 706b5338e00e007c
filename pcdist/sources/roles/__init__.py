"""Deciding which columns are the response, the covariates and the candidates."""
