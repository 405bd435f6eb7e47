"""The built wheel, used from outside the checkout."""

import zipfile

import pytest
from helpers import python

WITHOUT_A_CACHE = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError("read-only")
tempfile.TemporaryFile = refuse  # How numba tries a cache folder; root may write anywhere.
from aegis_gym.model.equations import deadline_risk
print(deadline_risk(0.5, 0.5, 6.0), deadline_risk.stats.cache_path)
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    python("-m", "hatchling", "build", "-t", "wheel", "-d", folder)
    (path,) = folder.glob("*.whl")
    return path


def test_the_wheel_has_two_typed_packages_with_their_data(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    top = {name.split("/")[0] for name in names if ".dist-info" not in name}
    assert top == {"aegis_gym", "aegis_agents"}
    wanted = ["aegis_gym/py.typed", "aegis_agents/py.typed", "aegis_agents/report/page.html"]
    wanted += ["aegis_agents/report/replay/grid.js", "aegis_agents/report/replay/replay.css"]
    assert set(wanted) <= set(names)
    assert sum(name.endswith(".safetensors") for name in names) == 7
    assert not [name for name in names if "__pycache__" in name]


@pytest.mark.slow
def test_the_installed_commands_use_the_installed_files(wheel, tmp_path):
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    code = "from aegis_agents import catalogue as c; print(c.SHIPPED, c.env_kwargs('ppo'))"
    found = python("-c", code, cwd=tmp_path, PYTHONPATH=str(site)).stdout
    assert found.startswith(str(site))
    assert "'enforce_budget': True" in found
    for name, option in (
        ("aegis-evaluate", "--paper"),
        ("aegis-train", "--resume"),
        ("aegis-record", "--dataset"),
    ):
        assert (
            option
            in python(site / "bin" / name, "--help", cwd=tmp_path, PYTHONPATH=str(site)).stdout
        )


def test_kernels_run_where_no_cache_can_be_written():
    assert python("-c", WITHOUT_A_CACHE).stdout.split() == ["0.5", "None"]


UPLOAD = """
from aegis_gym.model import equations
print(8 / equations.shannon_rate_bps(1.0, 3.0))
"""
PATCH = """
import numba
from aegis_gym.model import equations
equations.log2 = numba.njit(lambda _: 1.0)
"""
FULL_DISK = """
from numba.core.caching import IndexDataCacheFile
def full(*_):
    raise OSError(28, "No space left on device")
IndexDataCacheFile._open_for_write = full
"""


@pytest.mark.slow
def test_a_patch_is_reported_and_never_enters_the_cache(tmp_path):
    for code, expected in [(PATCH, "8.0"), ("", "4.0"), (PATCH, "8.0")]:
        done = python("-c", code + UPLOAD, NUMBA_CACHE_DIR=str(tmp_path))
        assert done.stdout.strip() == expected
        assert ("log2 was replaced from outside" in done.stderr) == bool(code)


@pytest.mark.slow
def test_kernels_run_on_a_full_disk_and_after_it(tmp_path):
    assert python("-c", FULL_DISK + UPLOAD, NUMBA_CACHE_DIR=str(tmp_path)).stdout.strip() == "4.0"
    assert not list(tmp_path.rglob("*.nbi"))
    python("-c", UPLOAD, NUMBA_CACHE_DIR=str(tmp_path))
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert python("-c", UPLOAD, NUMBA_CACHE_DIR=str(tmp_path)).stdout.strip() == "4.0"


def test_an_edited_equation_reaches_its_cached_callers(wheel, tmp_path):
    zipfile.ZipFile(wheel).extractall(tmp_path)
    assert python("-c", UPLOAD, cwd=tmp_path).stdout.strip() == "4.0"
    helpers = tmp_path / "aegis_gym/support/compiling/internals/elementary.py"
    doubled = "from aegis_gym.support.compiling.decorators import helper\n"
    doubled += "_single = log2\nlog2 = helper(lambda x: 2 * _single(x))\n"
    helpers.write_text(helpers.read_text() + doubled)
    assert python("-c", UPLOAD, cwd=tmp_path).stdout.strip() == "2.0"
