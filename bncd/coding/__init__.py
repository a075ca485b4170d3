"""From messages to source rows and back: framing, ordering and the outer code."""
