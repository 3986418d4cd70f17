"""Worked examples. Each is a script that stands alone, and writes one picture."""
