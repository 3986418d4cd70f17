"""The papers' experiments and the applications: `python -m experiments --help`."""
