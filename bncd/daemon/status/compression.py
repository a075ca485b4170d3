"""gzip, in turns that are short enough for the packet loop's thread."""

from __future__ import annotations

import asyncio
import zlib

GZIP = 16 + zlib.MAX_WBITS
COMPRESSED_PER_TURN, EXPANDED_PER_TURN = 16 << 10, 128 << 10  # bytes of text; each takes under a millisecond


async def compress(text: bytes) -> bytes:
    compressor, parts = zlib.compressobj(wbits=GZIP), []
    for start in range(0, len(text), COMPRESSED_PER_TURN):
        parts.append(compressor.compress(text[start : start + COMPRESSED_PER_TURN]))
        await asyncio.sleep(0)
    return b"".join(parts) + compressor.flush()


async def expand(packed: bytes, most_bytes: int) -> bytes:
    """Raises ValueError if it is damaged, or would be longer than that."""
    expander, text = zlib.decompressobj(GZIP), bytearray()
    while not expander.eof:
        try:
            part = expander.decompress(packed, EXPANDED_PER_TURN)
        except zlib.error:
            raise ValueError("is damaged") from None
        text += part
        packed = expander.unconsumed_tail
        if len(text) > most_bytes:
            raise ValueError(f"is longer than {most_bytes >> 20} MiB")
        if expander.unused_data or not (part or expander.eof):
            raise ValueError("is damaged")
        await asyncio.sleep(0)
    return bytes(text)
