"""`bncd run`"""

from __future__ import annotations

import os
from functools import partial

import click
import uvloop

from bncd.cli.flags import node_flags, usage_errors
from bncd.daemon.io.logs import logging_to_stderr
from bncd.daemon.privileges import forbid_core_dumps, give_up_rights
from bncd.daemon.process import Daemon
from bncd.daemon.settings.loading import load_node
from bncd.daemon.settings.sources import settings_file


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
    forbid_core_dumps()
    load = partial(load_node, flags)
    with usage_errors():
        setup = load()
        has_file = settings_file(flags, os.environ) is not None  # a reload can change only what that says
        give_up_rights(setup, may_change=has_file)  # before the log starts its thread
        with logging_to_stderr():
            uvloop.run(Daemon(setup, load).run())
