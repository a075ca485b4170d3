"""Plain Python readings of what the C code does, written for clarity alone."""

from bncd.protocol.wire.sealed import HEADER, NONCE_PADDING, RECORD_OVERHEAD, SALTED, SALTING_BYTES


def seal_records(encrypt, kind, first, contents, beside):
    if not 0 <= first < 2**63:
        raise OverflowError
    records = []
    for counter, content in enumerate(contents, first):
        header = HEADER.pack(kind, counter)
        records.append(header + encrypt(NONCE_PADDING + header, content, beside))
    return records


def open_records(decrypt, messages):
    headers, contents = [], []
    for message in messages:
        record = message[SALTING_BYTES:] if message.startswith(SALTED) else message
        if len(record) < RECORD_OVERHEAD:
            raise ValueError
        headers.append(HEADER.unpack_from(record))
        kind, first = headers[0]
        if headers[-1] != (kind, first + len(contents)):
            raise ValueError
        contents.append(decrypt(NONCE_PADDING + record[: HEADER.size], record[HEADER.size :], None))
    return kind, first, contents
