"""Authenticates a link: sealing, the handshake, the replay window and the table of sessions."""
