"""Stands in for an engineer's solver, for external_program.py: a beam's sag, in nominal sags."""

from pathlib import Path

load, stiffness = map(float, Path("input.txt").read_text().split())
Path("output.txt").write_text(repr(load / stiffness))
