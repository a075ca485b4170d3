def group_data(packets: list[bytes], /) -> list[bytes | tuple[bytes, int, bytes, int, int, list[bytes]]]:
    """The opened packets, with each run of lone data frames of one block made into one item.

    That is the flow, block number, description, flags, and age or stamp of the run's last frame,
    and then the frames.
    """
