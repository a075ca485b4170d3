"""Plain Python readings of what the C code does, written for clarity alone."""

from cryptography.exceptions import InvalidTag

WINDOW = 8192


class ReplayWindow:
    def __init__(self, first_counter):
        self.floor, self.highest, self.seen = first_counter, first_counter - 1, set()

    def accept(self, counter):
        if counter < self.floor or counter in self.seen:
            return False
        self.seen.add(counter)
        self.highest = max(self.highest, counter)
        self.floor = max(self.floor, self.highest - WINDOW + 1)
        return True

    def refuse_below(self, counter):
        self.floor = max(self.floor, min(counter, self.highest + 1))

    def outcomes(self, start, end):
        return bytes(each in self.seen for each in range(max(start, self.floor), min(end, self.highest + 1)))


def seal_run(encrypt, prefix, counter, run):
    headers = [prefix + (counter + index).to_bytes(4) for index in range(len(run))]
    return [header + encrypt(header[2:], frames, None) for header, frames in zip(headers, run, strict=True)]


def open_run(decrypt, prefix, window, packets, start):
    opened, sizes, lateness, end = [], [], 0, start
    short = forged = replayed = 0
    while end < len(packets) and (packet := packets[end]).startswith(prefix):
        end += 1
        if len(packet) <= 30:
            short += 1
            continue
        try:
            frames = decrypt(packet[2:14], packet[14:], None)
        except InvalidTag:
            forged += 1
            continue
        counter = int.from_bytes(packet[10:14])
        if window.accept(counter):
            opened.append(frames)
            sizes.append(len(packet))
            lateness = max(lateness, window.highest - counter)
        else:
            replayed += 1
    refused = short, forged, replayed
    return opened, end, sum(sizes), max(sizes, default=0), lateness, refused if any(refused) else ()
