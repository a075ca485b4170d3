"""One flow at one node: its blocks, and their way out over the next links, with repair."""
