"""Runs a grid of settings over several seeds, and keeps and draws the results."""
