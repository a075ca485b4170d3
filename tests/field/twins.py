"""Plain Python readings of what the C code does, written for clarity alone."""


def times(a, b):
    product = 0
    for bit in range(8):
        if b >> bit & 1:
            product ^= a << bit
    for bit in range(14, 7, -1):
        if product >> bit & 1:
            product ^= 0x11B << (bit - 8)
    return product


TIMES = [bytes(times(a, b) for b in range(256)) for a in range(256)]


def combine(coefficients, rows):
    total = 0
    for coefficient, row in zip(coefficients, rows, strict=True):
        total ^= int.from_bytes(row.translate(TIMES[coefficient]), "little")
    return total.to_bytes(max(map(len, rows)), "little")


def reduced_echelon(rows, width):
    """Each pivot column's row, after Gauss-Jordan elimination on the first `width` bytes."""
    pivots, rest = {}, list(rows)
    for column in range(width):
        chosen = next((row for row in rest if row[column]), None)
        if chosen is None:
            continue
        unit = combine([TIMES[chosen[column]].index(1)], [chosen])
        rest = [combine([1, row[column]], [row, unit]) for row in rest]
        pivots = {pivot: combine([1, row[column]], [row, unit]) for pivot, row in pivots.items()}
        pivots[column] = unit
    return pivots


def rank(rows, width):
    return len(reduced_echelon(rows, width))


class Solver:
    """Solves everything afresh for each equation. Row numbers stay under `columns`."""

    def __init__(self, span, columns):
        self.span, self.columns = span, columns
        self.floor = 0
        self.pivots = {}

    def add(self, first, coefficients, payload):
        involved = [number for number, coefficient in enumerate(coefficients, first) if coefficient]
        if not all(self.floor <= number < self.floor + self.span for number in involved):
            return []
        known = self.solved()
        equation = (bytes(first) + coefficients).ljust(self.columns, b"\0")[: self.columns] + payload
        self.pivots = reduced_echelon([*self.pivots.values(), equation], self.columns)
        return sorted((number, row) for number, row in self.solved().items() if number not in known)

    def add_rows(self, first, stride, width, offsets, rows):
        stretches = []
        for offset, row in zip(offsets, rows, strict=True):
            spread = b"".join(bytes([coefficient]).ljust(stride, b"\0") for coefficient in row[:width])
            for number, solved in self.add(first + offset, spread, row[width:]):
                if stretches and number == stretches[-1][0] + len(stretches[-1][1]):
                    stretches[-1][1].append(solved)
                else:
                    stretches.append((number, [solved]))
        return stretches

    def forget(self, before):
        self.floor = max(self.floor, before)
        self.pivots = {pivot: row for pivot, row in self.pivots.items() if pivot >= self.floor}

    def solved(self):
        return {
            pivot: row[self.columns :]
            for pivot, row in self.pivots.items()
            if not any(row[pivot + 1 : self.columns])
        }

    @property
    def solved_bytes(self):
        """What `held_bytes` is while no equation is pending."""
        return sum(map(len, self.solved().values()))

    @property
    def pending(self):
        return len(self.pivots) - len(self.solved())
