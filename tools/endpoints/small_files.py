"""Many small files over a slow link, against the time that their bytes alone would take."""

import random
import time
from typing import NamedTuple

from tools.endpoints.rig import Rig

KBIT = 48
GOAL = 2.0  # times the bytes' own


class Case(NamedTuple):
    channel: str = "clean"
    hops: int = 1
    files: int = 300
    size: int = 500
    are_named: bool = False  # each on the command line, in place of their folder
    finds_rate: bool = False


CASES = {
    "tree": Case(),
    "tiny": Case(files=1000, size=100),
    "named": Case(are_named=True),
    "mild": Case("mild", hops=2),
    "auto": Case(finds_rate=True),
}


def make_tree(folder, count, size):
    chance = random.Random(count)
    paths = [folder / f"day-{number // 50:02}" / f"reading-{number:05}.bin" for number in range(count)]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(chance.randbytes(size))
    return paths


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def run(cases, seed):
    for case in cases or CASES:
        channel, hops, count, size, named, finds_rate = CASES[case]
        with Rig(channel, hops, KBIT / 1000, told_rate=not finds_rate, seed=seed) as rig:
            paths = make_tree(rig.folder / "tree", count, size)
            rig.start_nodes(far=["--receive-dir", rig.inbox])
            started, sender = time.monotonic(), rig.send(*paths if named else [rig.folder / "tree"])
            _, errors = sender.communicate()
            seconds = time.monotonic() - started
            if sender.returncode or contents(rig.inbox) != contents(rig.folder / "tree"):
                raise SystemExit(f"the files did not arrive: {errors}{rig.logs()}")
        ratio = seconds / (count * size * 8 / (KBIT * 1000))
        yield {"case": case, "seconds": round(seconds, 1), "ratio": round(ratio, 2), "met": ratio <= GOAL}
