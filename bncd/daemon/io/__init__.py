"""The operating system: sockets, the packet loop, name look-ups, the log and systemd."""
