"""The shell around the protocol: settings, sockets, the timer, endpoints, HTTP and systemd."""
