from collections.abc import Callable

_Cipher = Callable[[bytes, bytes, bytes | None], bytes]

def seal_records(
    encrypt: _Cipher, kind: int, first: int, contents: list[bytes], beside: bytes | None, /
) -> list[bytes]:
    """Records with counters from `first` on. Raises OverflowError long before a counter could wrap."""

def open_records(decrypt: _Cipher, messages: list[bytes], /) -> tuple[int, int, list[bytes]]:
    """The kind, the first counter and the contents of one message or more, each with a salt or without.

    Raises ValueError unless they are of one kind with counters in a row, and whatever `decrypt` raises.
    """
