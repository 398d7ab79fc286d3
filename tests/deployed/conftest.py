import shutil

import pytest
from processes import BIN, ROOT, succeed


@pytest.fixture(autouse=True, scope="session")
def inherited_java(java):
    """Spark's own scripts and the clean installs cannot find the Java of this environment by themselves."""


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    """Built from a copy, because two builds in one folder would share their files."""
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copytree(ROOT / "rxspark", folder / "rxspark")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    succeed(BIN / "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, folder)
    (path,) = folder.glob("rxspark-*-py3-none-any.whl")
    return path
