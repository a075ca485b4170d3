"""Batched network coding across chains of lossy links."""
