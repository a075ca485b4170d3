from collections.abc import Callable

_Cipher = Callable[[bytes, bytes, None], bytes]

def seal_run(encrypt: _Cipher, prefix: bytes, counter: int, run: list[bytes], /) -> list[bytes]:
    """Packets from this counter on. Raises OverflowError rather than wrap."""

def open_run(decrypt: _Cipher, prefix: bytes, counter: int, packets: list[bytes], /) -> list[bytes]:
    """The frames of the leading packets that count up from this counter. Raises what `decrypt` does."""

def restamp_run(run: list[bytes], flow: bytes, hops: int, delay_ms: int, longest: int, /) -> list[bytes]:
    """The leading lone data frames of a flow that has now crossed `hops`, as the next hop must get them."""
