"""The parts that need no network: the field's kernels, and the scheduler."""

import random
import subprocess
import tempfile
import timeit
from pathlib import Path

from bncd import field
from bncd.schedule import plan_ar_ibi
from tools.benchmark.chains import CHANNELS

HERE = Path(__file__).parent
FIELD = HERE.parents[1] / "bncd" / "field"
ROW_BYTES = 1200


def kernels(_pace):
    with tempfile.TemporaryDirectory() as folder:
        race = Path(folder) / "kernel_race"
        sources = [HERE / "kernel_race.c", FIELD / "gf.c", *FIELD.glob("kernel_*.c")]
        subprocess.run(["cc", "-O3", "-std=gnu11", f"-I{FIELD}", *sources, "-lisal", "-o", race], check=True)
        for size in (16, 32):
            lines = subprocess.check_output([race, str(size), str(ROW_BYTES)], text=True).splitlines()
            speeds = {name: float(speed) for name, speed in map(str.split, lines)}
            yield {"size": size, **speeds, "over_isa_l": round(speeds[field.kernel()] / speeds["isa-l"], 2)}


def plans(_pace):
    for batch_size, block_size in ((8, 8), (16, 8), (32, 16)):
        yield {
            "batch_size": batch_size,
            "block_size": block_size,
            "one_pass_us": plan_microseconds(batch_size, block_size, iterations=1, tune=False),
            "two_passes_tuned_us": plan_microseconds(batch_size, block_size, iterations=2, tune=True),
        }


def plan_microseconds(batch_size, block_size, **options):
    """The mean over blocks such as a relay holds after a harsh hop, called from Python."""
    rng = random.Random(1)
    blocks = [[rng.randint(batch_size // 4, batch_size) for _ in range(block_size)] for _ in range(50)]

    def plan_all():
        for ranks in blocks:
            plan_ar_ibi(ranks, batch_size * block_size, CHANNELS["harsh"], **options)

    return round(min(timeit.repeat(plan_all, number=1, repeat=15)) / len(blocks) * 1e6, 1)
