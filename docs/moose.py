"""Runs the code of docs/index.md, and rewrites that page's output and docs/moose.png."""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

PAGE = Path(__file__).resolve().with_name("index.md")
STEP = re.compile(r"(```python\n(.*?)```\n\n```text\n).*?(?=```)", flags=re.DOTALL)


def with_output(page: str) -> str:
    """The page with what each block of code prints in the text block after it."""
    names: dict[str, object] = {}

    def run(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(step[2], names)
        return step[1] + "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())

    return STEP.sub(run, page)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        PAGE.write_text(with_output(PAGE.read_text("utf-8")), "utf-8")
        shutil.copy("moose.png", PAGE.parent)
