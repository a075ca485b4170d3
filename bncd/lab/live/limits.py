"""What the demo and sweeps ask of an emulated chain."""

MAX_LIVE_HOPS = 16  # each hop is another Python process
MAX_LIVE_RATE = 200e6 / 8  # past this the emulator is the limit
# Of what one link lets through. With headers this nearly fills it, which is where the schemes differ.
USUAL_FILL = 0.8
LEAST_LOAD = 0.01
PATIENCE_MARGIN = 0.5  # seconds beyond the latency


def usual_load(loss: float) -> float:
    """As a share of the link's rate."""
    return max(USUAL_FILL * (1 - loss), LEAST_LOAD)


def patience(latency: float, path_delay: float) -> float:
    """How long stragglers are awaited."""
    return max(latency, path_delay) + PATIENCE_MARGIN
