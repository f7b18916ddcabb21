"""The digest of a package covers every one of its files."""

import shutil
import sys
import types

import pytest
from harness import ROOT

from rarecore.util.source import source_digest


@pytest.mark.parametrize("package", ["rarecore", "pipelines"])
def test_an_edit_in_each_folder_changes_the_digest(package, tmp_path, monkeypatch):
    copy = shutil.copytree(ROOT / package, tmp_path / "copy", ignore=lambda *_: ["__pycache__"])
    monkeypatch.setitem(sys.modules, "a_copy", types.SimpleNamespace(__path__=[copy]))
    digests = [source_digest("a_copy")]
    for path in {path.parent: path for path in sorted(copy.rglob("*.py"))}.values():
        path.write_text(path.read_text() + "#")
        digests.append(source_digest("a_copy"))
    assert len(set(digests)) == len(digests) > 5
