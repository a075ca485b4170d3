"""How members find each other on one network: each announces its port, and whoever can read that calls it.

An announcement is sealed under the shared key and holds no name. It is bound to the address that sends it, so
a recording can make a member call only where a holder of the key has been.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.config import IpAddress, NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.peers import Peers

NONCE_BYTES = 12
_CONTENT = struct.Struct("!H8s")  # the port for peers, and the node id


class Speaker(NamedTuple):
    """Where an announcement came from."""

    address: IpAddress
    route: Route  # to that address, on any port
    shares_network: Callable[[Route], bool] = lambda _: False  # whether another route ends on the same one


class Discovery:
    def __init__(self, context: Context, peers: Peers) -> None:
        self._context, self._peers = context, peers
        self._ciphers: list[ChaCha20Poly1305] = []

    def reconfigure(self, config: NodeConfig) -> None:
        keys = config.inbound_link.keys if config.name else ()
        derived = [HKDF(SHA256(), 32, salt=None, info=b"bncd discovery").derive(key) for key in keys]
        self._ciphers = [ChaCha20Poly1305(key) for key in derived]

    def announcement(self, source: IpAddress, port: int) -> bytes:
        nonce, content = self._context.entropy(NONCE_BYTES), _CONTENT.pack(port, self._context.node_id)
        return nonce + self._ciphers[0].encrypt(nonce, content, source.packed)

    def hear(self, announcement: bytes, speaker: Speaker, now: float) -> bool:
        """Calls the member that sent an announcement. Returns False if none of this node's keys opens it."""
        nonce, sealed = announcement[:NONCE_BYTES].ljust(NONCE_BYTES), announcement[NONCE_BYTES:]
        for cipher in self._ciphers:
            try:
                port, node = _CONTENT.unpack_from(cipher.decrypt(nonce, sealed, speaker.address.packed))
            except (InvalidTag, struct.error):
                continue
            if node != self._context.node_id:
                self._meet(node, speaker, speaker.route.with_port(port), now)
            return True
        return False

    def _meet(self, node: bytes, speaker: Speaker, route: Route, now: float) -> None:
        """Calls the member, unless a working link reaches it by another address on the same network."""
        for link in self._peers.links:
            works = link.handshake.peer_node == node and link.is_up(now) and link.estimate.has_feedback
            if (
                works
                and link.route
                and link.route.remote != route.remote
                and speaker.shares_network(link.route)
            ):
                self._peers.supersede(route, link)
                return
        self._peers.call(route, now)
