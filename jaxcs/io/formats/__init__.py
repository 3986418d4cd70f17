"""A module per file format. Each lists a file's arrays from its headers, and loads none unasked."""
