"""Measures and exercises file transfer and the IP tunnel, with real programs over emulated links."""
