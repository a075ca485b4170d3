"""Plain Python readings of what the C code does, written for clarity alone."""

STARTS, ENDS, LENGTH = 0x8000, 0x4000, 0x3FFF
NUMBERS = 1 << 24


def cut_rows(messages, offset, number, row_bytes, most_rows, flush):
    rows, finished = [], 0
    while len(rows) < most_rows and finished < len(messages):
        row, index, start = ((number + finished) % NUMBERS).to_bytes(3), finished, offset
        while len(row) + 2 < row_bytes and index < len(messages):
            chunk = messages[index][start:][: row_bytes - len(row) - 2]
            ends = start + len(chunk) == len(messages[index])
            row += (STARTS * (start == 0) + ENDS * ends + len(chunk)).to_bytes(2) + chunk
            index, start = (index + 1, 0) if ends else (index, start + len(chunk))
        if len(row) + 2 < row_bytes and not flush:
            break
        rows.append(row)
        finished, offset = index, start
    return rows, finished, offset


def chunks(row):
    rest = row[3:]
    while 0 < (header := int.from_bytes(rest[:2])) & LENGTH <= len(rest) - 2:
        chunk, rest = rest[2 : 2 + (header & LENGTH)], rest[2 + (header & LENGTH) :]
        yield header & STARTS, chunk, header & ENDS
        if not header & ENDS:
            return


def unpack_rows(rows, limit):
    head, messages, present, is_middle, number = None, [], b"", True, 0
    for row in rows:
        if len(row) >= 3:
            number = int.from_bytes(row[:3])
        for starts, chunk, ends in chunks(row):
            if starts:
                present, is_middle = b"", False
            if present is not None:
                present = present + chunk if len(present + chunk) <= limit else None
            if ends:
                if is_middle:
                    head = present
                elif present is not None:
                    messages.append(present)
                present, is_middle, number = None, False, number + 1
    if is_middle:
        head, present = present, None
    return head, messages, present, is_middle, number % NUMBERS
