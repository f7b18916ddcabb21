"""Run the examples of the manual's pages. As a script, write their outputs back: `make outputs`."""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path

from harness import ROOT
from studies import command

from pipelines.study.planner import plan_study

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
IMAGES = ROOT / "docs/images"
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


def run_page(page, folder):
    """Run a page's blocks in a folder, and return its text with what they printed there."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    scope = {"__name__": __name__}
    printed, printed_until = "", None

    def run_block(match):
        nonlocal printed, printed_until
        language, code = match.groups()
        named = re.match(r"# (\w+\.(?:py|toml))\n", code)
        if language == "toml" or named:
            path = folder / (named[1] if named else "study.toml")
            path.write_text(code)
            assert language != "toml" or plan_study(path).runs
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(code, scope)
            assert not getattr(scope.get("result"), "warnings", ()), scope["result"]
            printed, printed_until = output.getvalue(), match.end()
        elif language == "text" and match.start() - 1 == printed_until:
            return f"```text\n{printed}```\n"
        elif language == "console":
            line = code.splitlines()[0]
            arguments = shlex.split(line.removeprefix("$ rarecore "))
            quick = ["--no-prefect", "--workers", "0"] if arguments[0] == "run" else []
            done = command(*arguments, *quick, cwd=folder)
            assert done.returncode == 0, done.stderr
            lines = [line, *map(str.rstrip, done.stdout.splitlines())]
            return "\n".join(["```console", *lines, "```\n"])
        return match[0]

    with contextlib.chdir(folder), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "rarecore")
        return _BLOCK.sub(run_block, page.read_text())


def draw_pictures(folder):
    with contextlib.chdir(folder):
        runpy.run_path(str(ROOT / "docs/pictures.py"), run_name="__main__")


def _keep_shown_pictures(folder):
    shown = "".join(page.read_text() for page in PAGES)
    for picture in folder.glob("*.png"):
        if f"images/{picture.name})" in shown:
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    import sys

    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as name:
            page.write_text(run_page(page, Path(name)))
            _keep_shown_pictures(Path(name))
    with tempfile.TemporaryDirectory() as name:
        draw_pictures(Path(name))
        _keep_shown_pictures(Path(name))
