"""`bncd run`"""

from __future__ import annotations

from functools import partial

import click
import uvloop

from bncd.cli.flags import node_flags, usage_errors
from bncd.daemon.io.logs import logging_to_stderr
from bncd.daemon.service import Service
from bncd.daemon.settings.loading import load_node


@click.command("run")
@node_flags
def command(**flags: object) -> None:
    """Run a node. Its role follows from its settings.

    \b
      bncd run --key-file key --app-listen 127.0.0.1:5000 --next relay.local   # source
      bncd run --key-file key --next far.local                                 # relay
      bncd run --key-file key --app-target 127.0.0.1:5001                      # destination

    SIGHUP reloads the settings and keys. SIGTERM sends what is queued, and exits.
    """
    load = partial(load_node, flags)
    with usage_errors(), logging_to_stderr():
        uvloop.run(Service(load(), load).run())
