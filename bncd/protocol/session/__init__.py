"""Who is speaking: sealing, the handshake, the replay window and the table of sessions."""
