"""Reproduces the paper's tables and figures. The CSV files hold the values that it printed."""
