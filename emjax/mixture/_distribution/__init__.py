"""A mixture as a distribution inside a larger model."""
