"""Pages in headless Chromium. A page lies in a frame of a chosen width, and a script outside it looks in."""

import json
import os
import re
import subprocess
from html import unescape

_HARNESS = """<!DOCTYPE html><meta charset="utf-8"><pre id="found"></pre>
<iframe src="%s" style="width: %dpx; height: 700px; border: 0"></iframe>
<script>
onload = () => {
  const page = frames[0].document, all = css => [...page.querySelectorAll(css)];
  const column = (table, n) => [...table.tBodies[0].rows].map(row => row.cells[n].textContent);
  found.textContent = JSON.stringify((() => { %s })());
};
</script>"""


def look(path, script, width=1200):
    """What `script` returns. It has `page`, `all(css)` and `column(table, n)`. The console must stay empty."""
    harness = path.with_name("harness.html")
    harness.write_text(_HARNESS % (path.name, width, script), encoding="utf-8")
    options = [
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-first-run",
        "--allow-file-access-from-files",
        "--enable-logging=stderr",
        f"--user-data-dir={path.parent / 'profile'}",
        # Chromium has no sandbox for root, and will not start with one.
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    done = subprocess.run(
        ["chromium", *options, "--dump-dom", harness.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    console = [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
    assert not console, console
    return json.loads(unescape(re.search(r'<pre id="found">(.*?)</pre>', done.stdout, re.DOTALL)[1]))
