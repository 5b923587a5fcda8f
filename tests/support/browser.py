"""Open local pages in headless Chromium, and measure them."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)
# A report may run no script, so the page around its frames does the measuring.
_MEASURE = """
function measure(frame) {
  const page = frame.contentDocument, width = page.documentElement.clientWidth;
  const inside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1;
  const screen = {left: 0, right: width}, hidden = [];
  let stacked = 0;
  for (const table of page.querySelectorAll("table")) {
    const headings = [...table.querySelectorAll("th")];
    const headed = headings.every(x => x.checkVisibility());
    stacked += !headed;
    for (const cell of table.querySelectorAll(headed ? "th, td" : "td")) {
      const text = page.createRange(), name = headings[cell.cellIndex].textContent;
      text.selectNodeContents(cell);
      const label = frame.contentWindow.getComputedStyle(cell, "::before").content;
      const rooms = [screen, ...[cell, table.parentElement].map(x => x.getBoundingClientRect())];
      const seen = [...text.getClientRects()].every(x => rooms.every(room => inside(x, room)));
      if (!cell.checkVisibility() || !seen || !(headed || label.includes(name))) hidden.push(name);
    }
  }
  const images = [...page.images];
  return {
    hidden: [...new Set(hidden)], stacked, tables: page.querySelectorAll("table").length,
    scrolls: page.documentElement.scrollWidth > width,
    images: images.filter(x => x.naturalWidth && inside(x.getBoundingClientRect(), screen)).length,
  };
}
addEventListener("load", () => {
  const found = [...document.querySelectorAll("iframe")].map(measure);
  document.body.innerHTML = "<output></output>";
  document.querySelector("output").textContent = JSON.stringify(found);
});
"""


def find_chromium():
    """The browser's path. Without one the test skips, or in CI fails."""
    for name in ("chromium", "chromium-browser", "google-chrome"):
        if path := shutil.which(name):
            return path
    reason = "Chromium is not on the PATH"
    return pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)


def run_chromium(page, *flags):
    """Load one local file in a new profile, and give what the browser prints."""
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # as which it has no sandbox
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [find_chromium(), *_FLAGS, *["--no-sandbox"] * as_root, *flags]
        command += [f"--user-data-dir={profile}", Path(page).resolve().as_uri()]
        done = subprocess.run(command, capture_output=True, timeout=300, check=True)
    return done.stdout.decode()


def measure(pages, folder):
    """Lay out each pair of HTML text and a width in pixels, and say what can be seen of it."""
    frames = (f'<iframe width="{w}" srcdoc="{html.escape(text)}"></iframe>' for text, w in pages)
    path = Path(folder) / "frames.html"
    head = f'<!DOCTYPE html><meta charset="utf-8"><script>{_MEASURE}</script>'
    path.write_text(head + "".join(frames), encoding="utf-8")
    (found,) = re.findall("<body><output>(.*)</output>", run_chromium(path, "--dump-dom"))
    return json.loads(html.unescape(found))
