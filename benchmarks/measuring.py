"""Time, peak memory and tables for the benchmarks. It needs Linux, and nothing but Python."""

import os
import platform
import re
import time
from pathlib import Path


def _status(key):
    return int(re.search(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def measured(work):
    """The result of `work()`, its seconds, and this process's peak memory in bytes meanwhile."""
    Path("/proc/self/clear_refs").write_text("5")
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start, _status("VmHWM")


def peak_of(child):
    """Wait for a process, and return its peak memory in bytes. `wait4` would count ours, from before the fork."""
    peak = 0
    while child.poll() is None:
        found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{child.pid}/status").read_text())
        peak = int(found[1]) * 1024 if found else peak
        time.sleep(0.05)
    return peak


def machine():
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}"


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
