"""Mixtures as statistical models: published fits, coverage, and speed beside the peers."""
