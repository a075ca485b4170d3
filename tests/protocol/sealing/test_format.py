"""A destination that is written from the words of docs/design.md alone can read a sealed stream."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol import noise
from bncd.protocol.config import TunnelConfig
from tests.protocol.sealed import OURS
from tests.protocol.sealing.ends import End

TERMS = b"bncd stream 3" + b"a stream" + b"\0" + b"\7default" + b"\0"


def derived(secret, label):
    return ChaCha20Poly1305(HKDF(SHA256(), 32, salt=None, info=label + TERMS).derive(secret))


def nonce(kind, number):
    return kind.to_bytes(4) + number.to_bytes(8)


def parts_of(probe, way):
    """The addressee and the body of its one handover, and the sealed probe."""
    assert probe[:7] == b"\1" + bytes(4) + b"\1" + bytes([way])
    end = 13 + int.from_bytes(probe[11:13])
    return probe[7:11], probe[13:end], probe[end:]


def test_a_handshake_a_row_a_probe_and_an_answer():
    source, static = End(TunnelConfig(keys=(OURS,)), 0), X25519PrivateKey.from_private_bytes(bytes(32))
    sealer, source_key = source.sealer(), source.context.trust.keys.agreement_key
    _, row = sealer.seal([b"the first", b"a row"], 0)
    initiator = noise.Initiator(OURS, TERMS, b"e" * 32, (1500).to_bytes(4) + b"\0", static, source_key)
    request = initiator.request
    sealer.open_answer("", bytes(4) + len(request).to_bytes(2) + request, "link", 1)

    addressee, response, sealed_probe = parts_of(sealer.seal_probe(b"a probe", 1), 0)
    payload, split = initiator.finish(response)
    assert (addressee, payload[:19], payload[83:]) == (
        request[:4],
        bytes(16) + b"\0\1\2",
        b"\0",
    )
    cipher = ChaCha20Poly1305(payload[19:51])
    assert row == cipher.encrypt(nonce(0, 1), b"a row", None) + b"\1"
    assert sealed_probe == cipher.encrypt(nonce(1, 0), b"a probe", None)
    answer = derived(split.sending, b"answers ").encrypt(nonce(2, 1), b"an ack", None)
    assert sealer.open_answer("", (1).to_bytes(4) + bytes(2) + answer, "link", 1) == b"an ack"


def test_a_grant_on_a_one_way_path():
    sealer = End(TunnelConfig(keys=(OURS,), challenge=False), 0).sealer()
    sealer.review(0, seems_one_way=True)
    _, body, sealed_probe = parts_of(sealer.seal_probe(b"a probe", 0), 2)
    grant = derived(OURS, b"grant ").decrypt(body[:12], body[12:], None)
    assert ChaCha20Poly1305(grant[19:51]).decrypt(nonce(1, 0), sealed_probe, None) == b"a probe"
