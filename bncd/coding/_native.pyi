def cut_rows(
    messages: list[bytes], offset: int, number: int, row_bytes: int, most_rows: int, flush: bool, /
) -> tuple[list[bytes], int, int]:
    """Rows from the first message's `offset` on, how many messages they finish, and the next one's offset.

    `number` is the first message's. Only with `flush` may the last row have room left.
    """

def unpack_rows(
    rows: list[bytes], limit: int, /
) -> tuple[bytes | None, list[bytes], bytes | None, bool, int]:
    """What consecutive rows hold. A message longer than `limit` is left out.

    That is: the end of a message that started earlier; the whole messages; the start of one that goes on;
    whether the rows are all the middle of one message, which is then the first item; and the number of
    the next message to end.
    """
