"""Chromium, for the tests and the benchmark."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
DRAWN = "#map[aria-busy=false]"


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        try:
            yield browser
        finally:
            browser.close()


def on_stage(page, expression):
    """Evaluate JavaScript that may use the page's `stage`, once the map is drawn."""
    page.wait_for_selector(DRAWN)
    return page.evaluate(f'import("viewer/main.js").then(({{ stage }}) => {expression})')


@contextmanager
def viewing(*arguments):
    """Run `graphslam view`, and yield what it reports."""
    command = [sys.executable, "-m", "graphslam_services", "view", "--json", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield json.loads(process.stdout.readline())
        finally:
            process.terminate()
    assert process.returncode == 0
