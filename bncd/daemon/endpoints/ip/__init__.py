"""The IP tunnel: its interface, and which far end each packet is for."""
