import pytest

from tests.requirements import lacking
from tests.viewer.browsing import CHROMIUM, chromium

PATIENCE_MS = 120_000  # only keeps a failure from hanging


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        lacking("there is no chromium on PATH; install it, as with `apt install chromium`")
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """A tab that must end with nothing in `faults`: no console message, exception or dialog."""
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE_MS)
    tab = browser.new_page(
        viewport={"width": 1100, "height": 700},
        reduced_motion="reduce",
        ignore_https_errors=True,  # the tests' certificates are self-signed
    )
    tab.set_default_timeout(PATIENCE_MS)
    tab.faults = []
    tab.on("console", lambda message: tab.faults.append(message.text))
    tab.on("pageerror", lambda error: tab.faults.append(error.stack))
    tab.on("dialog", lambda dialog: (tab.faults.append(dialog.message), dialog.dismiss()))
    yield tab
    tab.close()
    assert tab.faults == []
