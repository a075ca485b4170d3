"""The format of the handshake is frozen: docs/design.md gives these vectors.

Each is also worked out from that page's words alone, with nothing of bncd's but the Noise handshake.
"""

import hmac
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol import noise
from bncd.protocol.session._native import seal_run
from bncd.protocol.session.handshake import Answer, Call
from bncd.protocol.session.keys import shared_key
from bncd.protocol.wire.packets import Cookie, Facts

SPECIFICATION = (Path(__file__).parents[2] / "docs" / "design.md").read_text()
KEY = bytes(range(32))


def always(byte):
    """In place of randomness."""
    return lambda size: bytes([byte]) * size


def hkdf(salt, info):
    return HKDF(SHA256(), 32, salt=salt, info=info).derive(KEY)


def assert_documented(*vectors):
    assert [vector.hex() for vector in vectors if f"`{vector.hex()}`" not in SPECIFICATION] == []


def test_a_handshake():
    a, b = (always(byte) for byte in (0xAA, 0xBB))
    facts = [Facts(own(8), own(8), own(4), 0, 0, 1400, 1000, 0) for own in (a, b)]
    call = Call(shared_key(KEY), a(3), None)
    knock = call.knock(bytes(3), 0)
    call.initiate(Cookie(0, b(8), b"a cookie"), a(32), facts[0], 0)
    response, _ = Answer(shared_key(KEY), a(3), b(8), call.initiation[25:-8]).respond(b(3), b(32), facts[1])
    key = call.finish(response[9:-8]).sending
    [packet] = seal_run(key.encrypt, key.prefix, 9, [b"frames"])

    def signed(kind, body):
        message = b"\3\0\0\0" + bytes([kind]) + hkdf(None, b"bncd key tag")[:1] + a(3) + body
        return message + hmac.digest(hkdf(None, b"bncd mac"), message, "sha256")[:8]

    rest = bytes(16) + (1400).to_bytes(2) + (1000).to_bytes(2) + b"\0"
    by_the_page = noise.Initiator(
        hkdf(None, b"bncd noise"), b"bncd link 3" + a(3) + b(8), a(32), a(20) + rest
    )
    payload, keys = by_the_page.finish(response[9:-8])
    sealed = ChaCha20Poly1305(keys.sending).encrypt(bytes(4) + (9).to_bytes(8, "little"), b"frames", None)
    assert knock == signed(1, bytes(18))
    assert call.initiation == signed(3, b(8) + b"a cookie" + by_the_page.request)
    assert (response, payload) == (signed(4, response[9:-8]), b(23) + rest)
    assert packet == b"\3" + b(3) + (9).to_bytes(4) + sealed
    assert_documented(knock, call.initiation, response, packet)
