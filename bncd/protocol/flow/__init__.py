"""One flow at one node: its blocks, their repair, and the three roles."""
