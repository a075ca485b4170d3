"""Lets each node of a path know all its hops: every node tells each neighbour of its other side."""
