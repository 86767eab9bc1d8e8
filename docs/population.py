"""Draws docs/population.png, and prints the risks that docs/population.md gives."""

import contextlib
import runpy
from pathlib import Path

if __name__ == "__main__":
    with contextlib.chdir(folder := Path(__file__).resolve().parent):
        runpy.run_path(str(folder.parent / "models" / "population.py"), run_name="__main__")
