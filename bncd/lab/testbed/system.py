"""Calls the programs that make and shape a network."""

import subprocess


class LabError(Exception):
    """The experiment could not go on. The message says why."""


def call(*command: str, script: str = "") -> str:
    """What the program prints, with `script` as its input. Raises LabError with its complaint."""
    try:
        result = subprocess.run(command, input=script, capture_output=True, text=True)
    except FileNotFoundError:
        raise LabError(f"{command[0]} is not installed") from None
    if result.returncode:
        complaint = result.stderr.strip().partition("\n")[0]
        raise LabError(f"{' '.join(command)}: {complaint}")
    return result.stdout
