"""File transfer over a tunnel: the messages, both ends' state machines, and the partial state."""
