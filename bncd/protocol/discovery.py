"""How members find each other on one network: each announces its port, and whoever can read that calls it.

An announcement is sealed under the shared key and holds no name. It is bound to the address that sends it, so
a recording can make a member call only where a holder of the key has been.
"""

from __future__ import annotations

import struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.config import IpAddress, NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.peers import Peers

NONCE_BYTES = 12
_CONTENT = struct.Struct("!H8s")  # the port for peers, and the node id


class Discovery:
    def __init__(self, context: Context, peers: Peers) -> None:
        self._context, self._peers = context, peers
        self._ciphers: list[ChaCha20Poly1305] = []

    def reconfigure(self, config: NodeConfig) -> None:
        keys = config.callers.keys if config.name else ()
        derived = [HKDF(SHA256(), 32, salt=None, info=b"bncd discovery").derive(key) for key in keys]
        self._ciphers = [ChaCha20Poly1305(key) for key in derived]

    def announcement(self, source: IpAddress, port: int) -> bytes:
        nonce, content = self._context.entropy(NONCE_BYTES), _CONTENT.pack(port, self._context.node_id)
        return nonce + self._ciphers[0].encrypt(nonce, content, source.packed)

    def hear(self, announcement: bytes, source: IpAddress, way: Route, now: float) -> bool:
        """`way` leads to the source, on any port. False if the announcement is not under this node's keys."""
        nonce, sealed = announcement[:NONCE_BYTES].ljust(NONCE_BYTES), announcement[NONCE_BYTES:]
        for cipher in self._ciphers:
            try:
                port, node = _CONTENT.unpack_from(cipher.decrypt(nonce, sealed, source.packed))
            except (InvalidTag, struct.error):
                continue
            if node != self._context.node_id:
                self._peers.call(way.with_port(port), now)
            return True
        return False
