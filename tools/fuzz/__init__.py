"""Coverage-guided fuzzers. Each module named in TARGETS has a `run(data)` that tries one input."""

TARGETS = (
    "field",
    "channel",
    "schedule",
    "rows",
    "runs",
    "batches",
    "sockets",
    "packets",
    "frames",
    "keys",
    "identity",
    "mesh",
    "streams",
    "multicast",
)
