"""Answers install.sh's questions about settings files, whichever release they were written for.

settings.py name FILE              prints the member's name, if the node is on a mesh's map
settings.py same-keys OLD PRESENT  exits with 0 if going back to OLD would change no link's or tunnel's key
settings.py writes-hosts FILE      exits with 0 if the node keeps names in /etc/hosts

It exits with 2 if it cannot read a file.
"""

import json
import os
import sys
import tomllib
from pathlib import Path


def read(path):
    content = Path(path).read_bytes()
    text = content.decode(json.detect_encoding(content)).replace("\ufeff", "")
    return tomllib.loads("\n".join(line.strip() for line in text.splitlines()))


def name(settings):
    """Where the kernel routes, a name serves only the log."""
    if str(settings.get("routing")).strip().lower() == "kernel":
        return ""
    return str(settings.get("name", "")).strip()


def key_file(settings, setting, section=None, table=None):
    """A table that names none has the one from the top. Paths are relative to the installed settings."""
    path = settings.get(section, {}).get(table, {}).get(setting, settings.get(setting))
    return path and os.path.realpath(Path(os.environ["SETTINGS_FOLDER"], path.strip()))


def same_keys(old, present):
    """A peer or a tunnel that only the present settings have may go, along with its key."""
    tunnels = [*old.get("tunnels", {}), old.get("tunnel", "default")]
    places = [
        ("key_file",),
        *(("key_file", "peers", peer) for peer in old.get("peers", {})),
        *(("tunnel_key_file", "tunnels", tunnel) for tunnel in tunnels),
    ]
    return all(key_file(old, *place) == key_file(present, *place) for place in places)


def writes_hosts(settings):
    return settings.get("hosts_file", "").strip() == "/etc/hosts"


def main(question, *paths):
    try:
        files = [read(path) for path in paths]
        if question == "name":
            print(name(*files))
            return 0
        answer = {"same-keys": same_keys, "writes-hosts": writes_hosts}[question]
        return 0 if answer(*files) else 1
    except (OSError, ValueError, AttributeError, TypeError):  # the last two: a value of the wrong type
        return 2


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
