"""One run of any algorithm: its start, inputs, outputs and end."""
