"""Checks of a whole mesh in virtual time."""
