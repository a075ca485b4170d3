CONTROL_BYTES: int

def receive_many(descriptor: int, limit: int, /) -> tuple[dict[bytes, list[bytes]], bool]:
    """The waiting datagrams by their ends, and whether the limit or an error may have left more behind."""

def group_by_prefix(messages: list[bytes], size: int, /) -> dict[bytes, list[bytes]]:
    """The messages by their first `size` bytes, each run in its order."""

def send_many(descriptor: int, packets: list[bytes], ends: bytes, skip: int, coalesce: bool, /) -> int:
    """Sends each packet without its first `skip` bytes, until one fails. Returns how many went."""

def create_timer() -> int:
    """A timerfd. It is readable from its deadline until it is set again, so it never needs to be read."""

def set_timer(descriptor: int, deadline: float, /) -> None:
    """`deadline` is a reading of CLOCK_BOOTTIME, and may have passed."""
