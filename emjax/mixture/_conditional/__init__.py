"""Mixtures that are conditioned on data of each row: covariates, groups and membership."""
