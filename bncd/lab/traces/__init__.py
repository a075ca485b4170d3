"""Reads which packets a link lost, from a recording, the output of ping, a list of numbers or a table."""
