def group_data(packets: list[bytes], /) -> list[bytes | tuple[bytes, int, bytes, int, int, list[bytes]]]:
    """The opened packets, with the lone data frames of each block made into one item.

    That is the flow, block number, description, flags, and age or stamp of the last frame, and then
    the frames. Frames overtake those of other blocks to join their item, but never any other packet.
    """
