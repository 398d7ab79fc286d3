"""Which Java is chosen. Scripts that print a version stand in for them."""

import os
import sys

import pytest

from rxspark.runtime.java_home import require_java


@pytest.mark.parametrize(
    ("in_home", "on_path", "chosen"),
    [
        ("17.0.1", "21.0.1", "home"),
        ("1.7.0", "17.0.1", None),
        (None, "17.0.1", None),
        ("1.7.0", "1.7.0", "lib/jvm"),
        (None, None, "lib/jvm"),
    ],
)
def test_a_java_of_the_user_s_comes_first(tmp_path, monkeypatch, in_home, on_path, chosen):
    for folder, version in {"home": in_home, "path": on_path, "lib/jvm": "21.0.1"}.items():
        if version:
            (java := tmp_path / folder / "bin" / "java").parent.mkdir(parents=True)
            java.write_text(f"#!/bin/sh\necho 'openjdk version \"{version}\"' >&2\n")
            java.chmod(0o755)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("PATH", str(tmp_path / "path" / "bin"))
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    require_java()
    assert os.environ.get("JAVA_HOME") == (chosen and str(tmp_path / chosen))
