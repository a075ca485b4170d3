"""Where tunnels meet applications: UDP, IP and files."""
