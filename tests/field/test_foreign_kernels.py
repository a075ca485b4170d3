"""The kernels that this CPU may lack, built into a small program and run under emulation."""

import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

from bncd import field
from tests.field import reference

HERE = Path(__file__).parent
SOURCE = HERE.parents[1] / "bncd" / "field"


def build_driver(folder, *compiler):
    program = folder / "kernel_driver"
    sources = [HERE / "kernel_driver.c", SOURCE / "gf.c", *SOURCE.glob("kernel_*.c")]
    subprocess.run([*compiler, "-O3", "-std=gnu11", f"-I{SOURCE}", *sources, "-o", program], check=True)
    return program


def assert_agrees_with_galois(*command):
    rng = np.random.default_rng(2)
    questions, answers = [], []
    for matrix, rows, misalignment in reference.cases():
        product = reference.product(matrix, rows)
        targets = rng.integers(256, size=product.shape, dtype=np.uint8)
        questions.append(struct.pack("<4H", *matrix.shape, rows.shape[1], misalignment))
        questions += [matrix.tobytes(), rows.tobytes(), targets.tobytes()]
        answers.append((targets ^ product).tobytes())
    result = subprocess.run(command, input=b"".join(questions), capture_output=True, check=True)
    assert result.stdout == b"".join(answers)


@pytest.mark.skipif(
    not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64-static")),
    reason="needs gcc-aarch64-linux-gnu and qemu-user-static",
)
def test_neon_under_qemu(tmp_path):
    program = build_driver(tmp_path, "aarch64-linux-gnu-gcc", "-static")
    assert_agrees_with_galois("qemu-aarch64-static", "-cpu", "cortex-a72", program, "neon")


@pytest.mark.skipif(
    not ("avx2" in field.kernels() and Path("/usr/include/simde").is_dir()),
    reason="needs AVX2 and libsimde-dev",
)
@pytest.mark.slow
def test_gfni_with_its_instruction_modelled(tmp_path):
    program = build_driver(tmp_path, "cc", "-mavx2", "-include", HERE / "emulated_gfni.h")
    assert_agrees_with_galois(program, "gfni")
