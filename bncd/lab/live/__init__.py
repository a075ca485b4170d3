"""Real processes on loopback, joined by emulated lossy links: what the demo and the benchmark run on."""
