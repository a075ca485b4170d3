"""The files and folders that a user names to the lab."""

import os
from reprlib import repr as brief


def file_name(name: str, value: object) -> str:
    """Raises ValueError unless the value is a path."""
    if not isinstance(value, str | os.PathLike) or not value:
        raise ValueError(f"{name} must be a path, not {brief(value)}")
    return os.fsdecode(value)
