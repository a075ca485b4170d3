"""Seals a stream from end to end, under a key that no relay holds."""
