"""Long studies of accuracy, speed and memory. Run one with `python -m benchmarks.NAME`."""

from tools.checkout import link

link()
