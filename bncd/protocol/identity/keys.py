"""A node's two key pairs: one that signs, and one that agrees on keys."""

from __future__ import annotations

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from bncd.protocol.config import KEY_BYTES

PAIRS_BYTES = 2 * KEY_BYTES  # of the two private halves, and of the two public ones


class KeyPairs:
    def __init__(self, private: bytes) -> None:
        """`private` is any `PAIRS_BYTES` random bytes."""
        self.signing = Ed25519PrivateKey.from_private_bytes(private[:KEY_BYTES])
        self.agreement = X25519PrivateKey.from_private_bytes(private[KEY_BYTES:])
        self.agreement_key = self.agreement.public_key().public_bytes_raw()
        self.public = self.signing.public_key().public_bytes_raw() + self.agreement_key


def is_signed(key: bytes, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, message)
    except (InvalidSignature, ValueError):  # the second: there is no key, as with no invitation
        return False
    return True
