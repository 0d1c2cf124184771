"""Passes over sparse rows. They take O(entries + k·d) memory, beside their results."""
