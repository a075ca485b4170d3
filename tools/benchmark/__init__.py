"""Measures bncd beside plain forwarding, SRT, RIST and ISA-L. docs/performance.md explains each part."""
