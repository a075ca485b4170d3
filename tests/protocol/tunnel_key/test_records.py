"""The C loops that seal and open a tunnel key's records agree with their twins."""

import pytest
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol.tunnel_key import _native
from bncd.protocol.wire.sealed import HEADER, MESSAGE, NONCE_PADDING, Salted
from tests.protocol.rig import KEY
from tests.protocol.tunnel_key import twins

CIPHER = ChaCha20Poly1305(KEY)
CONTENTS = st.lists(st.binary(max_size=40), min_size=1, max_size=5)
COUNTERS = st.sampled_from([0, 2**32 - 2, 2**63 - 1])


def outcome(module, messages):
    try:
        return module.open_records(CIPHER.decrypt, messages)
    except (ValueError, InvalidTag) as error:
        return type(error)


@given(CONTENTS, COUNTERS, st.none() | st.binary(max_size=9))
def test_sealing(contents, first, beside):
    run = CIPHER.encrypt, MESSAGE, first, contents, beside
    assert _native.seal_records(*run) == twins.seal_records(*run)


@given(CONTENTS, COUNTERS, st.data())
def test_opening_records_that_are_salted_cut_or_out_of_turn(contents, first, data):
    records = twins.seal_records(CIPHER.encrypt, MESSAGE, first, contents, None)
    messages = [data.draw(st.sampled_from([each, Salted(bytes(16), each).pack()])) for each in records]
    assert outcome(_native, messages) == (MESSAGE, first, contents)
    other = data.draw(st.sampled_from(messages))
    messages[data.draw(st.integers(0, len(messages) - 1))] = other[: data.draw(st.integers(0, 90))]
    assert outcome(_native, messages) == outcome(twins, messages)


def test_a_counter_never_wraps():
    headers = HEADER.pack(MESSAGE, 2**64 - 1), HEADER.pack(MESSAGE, 0)
    records = [header + CIPHER.encrypt(NONCE_PADDING + header, b"", None) for header in headers]
    assert outcome(_native, records) is ValueError
    for first in -1, 2**63:
        with pytest.raises(OverflowError):
            _native.seal_records(CIPHER.encrypt, MESSAGE, first, [b""], None)
