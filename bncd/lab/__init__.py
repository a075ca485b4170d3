"""Simulators, emulators and plots: ways to try a chain without deploying one."""
