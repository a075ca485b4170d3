"""The node's clock. Unlike `time.monotonic` it runs on through a suspend, as the peers' clocks do."""

from bncd.daemon.io import _native

clock = _native.clock
