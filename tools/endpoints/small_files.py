"""Many small files over a slow link, against the time that their bytes alone would take."""

import random
import time

from tools.endpoints.rig import Rig

KBIT = 48
GOAL = 2.0  # times the bytes' own
CASES = {  # channel, hops, files, bytes in each, and whether each is named on the command line
    "tree": ("clean", 1, 300, 500, False),
    "tiny": ("clean", 1, 1000, 100, False),
    "named": ("clean", 1, 300, 500, True),
    "mild": ("mild", 2, 300, 500, False),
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
        channel, hops, count, size, named = CASES[case]
        with Rig(channel, hops, KBIT / 1000, seed=seed) as rig:
            rig.flags += ["--rate", "auto"]
            paths = make_tree(rig.folder / "tree", count, size)
            rig.start_nodes(far=["--receive-dir", rig.inbox])
            started, sender = time.monotonic(), rig.send(*paths if named else [rig.folder / "tree"])
            _, errors = sender.communicate()
            seconds = time.monotonic() - started
            if sender.returncode or contents(rig.inbox) != contents(rig.folder / "tree"):
                raise SystemExit(f"the files did not arrive: {errors}{rig.logs()}")
        ratio = seconds / (count * size * 8 / (KBIT * 1000))
        yield {"case": case, "seconds": round(seconds, 1), "ratio": round(ratio, 2), "met": ratio <= GOAL}
