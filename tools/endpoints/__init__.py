"""Measures and exercises files, UDP clients and IP, with real programs over emulated links."""
