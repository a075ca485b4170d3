"""Numbers that wrap on the wire."""


def unwrap(wrapped: int, near: int, bits: int = 32) -> int:
    """The number closest to `near` whose low bits are `wrapped`."""
    half = 1 << (bits - 1)
    return near + (wrapped - near + half) % (1 << bits) - half
