"""The failures that end in one line for the user."""

KEPT_AT_EACH_END = 200  # characters of a long message, which starts with the setting and ends with the advice


class SettingsError(Exception):
    """The text names the setting and the cause."""

    def __init__(self, text: str) -> None:
        # It may quote anything that was typed.
        line = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
        if len(line) > 2 * KEPT_AT_EACH_END:
            line = f"{line[:KEPT_AT_EACH_END]}...{line[-KEPT_AT_EACH_END:]}"
        super().__init__(line)


class StartError(Exception):
    """Something that the node needs could not be opened."""
