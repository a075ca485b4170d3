"""The failures that end in one line for the user."""


class SettingsError(Exception):
    """The text names the setting and the cause."""

    def __init__(self, text: str) -> None:
        # It may quote anything that was typed.
        super().__init__("".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text))


class StartError(Exception):
    """Something that the node needs could not be opened."""
