"""A packet is: version, key tag, session id, counter, sealed frames. The id and counter are the nonce.

Version 2 differs only in its key, which is ephemeral and is named by the byte in the key tag's place.
"""

VERSION, SECRET_VERSION = 1, 2
SESSION_BYTES = 8
NONCE_START, COUNTER_START, HEADER_BYTES = 2, 10, 14
PACKET_OVERHEAD = HEADER_BYTES + 16  # with Poly1305's tag
LAST_COUNTER = 0xFFFF_FFFF
