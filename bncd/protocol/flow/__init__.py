"""One flow at one node: its blocks, their repair on the next link, and relaying."""
