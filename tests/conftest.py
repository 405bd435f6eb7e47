import gc
import os
import shutil

import pytest
from helpers import SHARED_TRACES, skip_rendering
from hypothesis import HealthCheck, settings

from aegis_gym.support.compiling import FixedTypes

FixedTypes.checks_types = True
os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # The workers would otherwise fight for the cores.
gc.set_threshold(50_000)  # With torch and numba loaded, a full collection is slow.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def shared_traces():
    if not SHARED_TRACES.is_dir():
        pytest.skip("the public traces are not beside the checkout")
    return SHARED_TRACES


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (path := next(found, None)):
        pytest.skip("it needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """A tab. The test fails if a script raises an error, or if a page loads another file."""
    tab = browser.new_page()
    faults = []

    def on_request(request):
        if not request.is_navigation_request():
            faults.append(request.url)

    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("request", on_request)
    yield tab
    tab.close()
    assert faults == []


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("aegis_agents.report.page.write_report", lambda folder, results: folder)


@pytest.fixture(autouse=True)
def _unrendered_figures(request, monkeypatch):
    """Rendering takes three quarters of a report's time. Figures are built in every test, but
    they are laid out and rendered only in those with the mark `renders`, and in subprocesses."""
    if not request.node.get_closest_marker("renders"):
        skip_rendering(monkeypatch)


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def file(tmp_path):
    """Writes a header and rows, which are lines or lists of cells, and gives the file's path."""

    def write(header, rows=(), name="a.csv"):
        lines = [row if isinstance(row, str) else ",".join(map(str, row)) for row in rows]
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("\n".join([header, *lines]) + "\n", encoding="utf-8")
        return str(tmp_path / name)

    return write
