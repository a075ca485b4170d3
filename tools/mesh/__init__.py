"""Checks of a whole mesh."""
