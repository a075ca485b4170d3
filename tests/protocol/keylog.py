"""Opens a link's packets as its two ends could. Once imported, it notes each ephemeral key that is used."""

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.lab.chain import KEY
from bncd.protocol.session.sealing import Sealer, session_cipher
from bncd.protocol.wire import COUNTER_START, HEADER_BYTES, NONCE_START

SECRETS = {}  # by the prefix of the packets
_use = Sealer.use


def _note_and_use(sealer, key):
    if key:
        SECRETS[key.prefix(sealer.session)] = key.secret
    _use(sealer, key)


Sealer.use = _note_and_use


def cipher_of(packet, key=KEY):
    prefix = packet[:COUNTER_START]
    return ChaCha20Poly1305(SECRETS[prefix]) if prefix in SECRETS else session_cipher(key, prefix)


def opened(packet, key=KEY):
    return cipher_of(packet, key).decrypt(packet[NONCE_START:HEADER_BYTES], packet[HEADER_BYTES:], None)


def rewritten(packet, change, key=KEY):
    """The packet that its sender would have made of `change(frames)`."""
    nonce, frames = packet[NONCE_START:HEADER_BYTES], change(opened(packet, key))
    return packet[:HEADER_BYTES] + cipher_of(packet, key).encrypt(nonce, frames, None)
