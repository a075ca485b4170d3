"""Coverage-guided fuzzers. Each module named in TARGETS has a `run(data)` that tries one input."""

TARGETS = ("field", "channel", "schedule", "runs", "sockets", "packets", "frames")
