"""Measurements of speed and memory. docs/results.md gives their commands and figures."""
