"""The links on which the tools measure."""

from bncd.channel import Channel
from bncd.channel.spec import PRESETS

MBIT = 1e6 / 8  # bytes a second
LINK_DELAY = 0.005
CHANNELS = {name: Channel.parse(name) for name in PRESETS}
