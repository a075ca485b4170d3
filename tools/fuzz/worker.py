"""The process that libFuzzer runs in: `worker TARGET [libFuzzer's options]`."""

import importlib
import sys

import atheris


def main():
    program, name, *options = sys.argv
    with atheris.instrument_imports(include=["bncd", "tools"]):
        target = importlib.import_module(f"tools.fuzz.{name}")

    def try_input(data):
        target.run(atheris.FuzzedDataProvider(data))

    atheris.Setup([program, *options], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
