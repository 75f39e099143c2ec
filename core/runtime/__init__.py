"""How work runs: threads, seeds, progress, messages and stopping."""
