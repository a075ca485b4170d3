from bncd.protocol.config import Route

BATCH: int  # the most datagrams in one call
CONTROL_BYTES: int

def receive_many(descriptor: int, /) -> list[tuple[bytes, list[bytes]]]:
    """The waiting datagrams, in runs that share their ends. Raises OSError, but not for an empty socket."""

def send_many(descriptor: int, outgoing: list[tuple[bytes, Route]], ends: dict[Route, bytes], /) -> int:
    """How many were sent. It stops at an unknown route or an error, and does not say which."""

def create_timer() -> int: ...
def set_timer(descriptor: int, nanoseconds_from_now: int, /) -> None: ...
