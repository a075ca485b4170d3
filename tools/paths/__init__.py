"""Tries several paths as a user would, with real nodes in namespaces."""
