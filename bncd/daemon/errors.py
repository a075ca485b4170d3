"""The failure that any part of the daemon may report to the user."""


class StartError(Exception):
    """Something that the node needs could not be opened. The text is one line for the user."""
