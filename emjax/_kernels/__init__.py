"""The passes over the rows, and the choice between a pass's array body and its native body."""
