"""Joins the parts: each flow that arrives to its next links or its sink, and each stream to its router."""
