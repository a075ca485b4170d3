"""Builds the C files beside each package into that package's `_native` module."""

from pathlib import Path

from setuptools import Extension, setup

OLDEST_PYTHON = "0x030B0000"
ROOT = Path("bncd")

# Before 3.13, a format with `#` works only in these functions' variants, which newer headers no longer pick.
# The variants are part of the stable ABI, so every later Python has them.
TAKE_FORMATS = (
    "PyArg_Parse",
    "PyArg_ParseTuple",
    "PyArg_ParseTupleAndKeywords",
    "PyArg_VaParse",
    "PyArg_VaParseTupleAndKeywords",
    "PyObject_CallFunction",
    "PyObject_CallMethod",
    "Py_BuildValue",
    "Py_VaBuildValue",
)


def native_module(package: Path) -> Extension:
    return Extension(
        ".".join([*package.parts, "_native"]),
        sources=sorted(str(path) for path in package.glob("*.c")),
        depends=sorted(str(path) for path in ROOT.rglob("*.h")),
        define_macros=[
            ("Py_LIMITED_API", OLDEST_PYTHON),
            *((name, f"_{name}_SizeT") for name in TAKE_FORMATS),
        ],
        py_limited_api=True,
        # Fused multiply-add would let ARM and x86 break a plan's ties differently.
        extra_compile_args=["-O3", "-std=gnu11", "-Wall", "-fvisibility=hidden", "-ffp-contract=off"],
    )


setup(
    ext_modules=[native_module(package) for package in sorted({c.parent for c in ROOT.rglob("*.c")})],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
