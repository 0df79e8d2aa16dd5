"""The stored form of a state, its stamp and its migrations."""
