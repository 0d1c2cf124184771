"""How often a default fit is as good as the same method started from the true classes."""
