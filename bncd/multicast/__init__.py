"""Brings a message to every member that has an address in a tunnel, once, along one tree for all senders."""
