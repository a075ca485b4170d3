"""The disks at both ends of a file transfer. All that can block runs on threads, off the event loop."""
