"""Damaged files must give a table or an InputError, soon, in bounded memory.

`python -m tests.files.fuzz SECONDS FOLDER` searches at length, and keeps what fails in FOLDER.
With `r` after those, it damages R's files.
"""

import gzip
import io
import itertools
import random
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pyogrio

import stbayes as stb
from stbayes.files import archives
from tests.files import writers

TEXTS = [
    'Survey\n\nsite,x,n\n,(km),n\nA,1.5,3\n"B, east",2,ND\nTotal,3.5,3\n\n* Flown twice\n',
    '"site" "x" "n"\n"1" "A \\"b\\"" 1,5 3\n"2" "B" 2 NA\n',
    "sep=;\nsite;2022;;2023;\n;bulls;cows;bulls;cows\nA;1.234,5;(2,5);3%;#DIV/0!\nB;1;2;3;4\n",
    "# Source: x\nsite\tX2022\tX2023\tday\nA\t1\t2\t01/02/2020\nB\t3\t\t13/02/2020\n\t4\t2\t\n",
]
PIECES = [
    *(each.encode() for each in ',;\t|"\\\n\r\0 .-#%()<>/=\ufeff\u2212\u0663\u00b2\u2028\x1c'),
    *(b"Total", b"Mean", b"9" * 400, b"1e999", b"inf", b"2022", b"-1", b"0", b"4294967295"),
    *(b"\xff\xff\xff\x7f", b"\n\n", b"1,234", b"1.234.567", b"Note: a b c d", b"1048576", b"XFD"),
]


def samples():
    for text in TEXTS:
        yield "a.csv", text.encode()
    for suffix in ("xlsx", "xls", "xlsb", "ods"):
        yield f"a.{suffix}", (writers.SAVED / f"survey.{suffix}").read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame({"site": ["é", "B"], "n": [1, 2], "x": [0.5, None]})
        pyogrio.write_dataframe(table, Path(folder, "a.dbf"))
        # Without the day on which it was written.
        yield "a.dbf", b"\3\0\1\1" + Path(folder, "a.dbf").read_bytes()[4:]
    yield "a.csv.gz", gzip.compress(TEXTS[0].encode(), mtime=0)
    yield "a.zip", writers.zipped({"in/a.csv": TEXTS[1], "README.txt": "A survey"})


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        at, length = rng.randrange(len(content) + 1), rng.choice([0, 1, 1, 4, 30])
        other, piece = rng.randrange(len(content) + 1), rng.choice(PIECES)
        match rng.randrange(5):
            case 0:
                content[at : at + length] = piece
            case 1:
                content[at : at + len(piece)] = piece
            case 2:
                content[at : at + 1] = rng.randbytes(1)
            case 3:
                content[at:at] = content[other : other + length] * rng.choice([1, 1, 3, 2000])
            case _:
                del content[at : at + length]
    return bytes(content)


def damaged_inside(content, rng):
    """Past the archive's checksums, so that the damage reaches the sheets' parsers."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = rng.choice(
        [n for n in members if any(w in n for w in ("sheet1", "book", "content", "in/"))]
    )
    return writers.zipped(members | {name: damaged(members[name], rng)})


def attempts(seed):
    rng, every = random.Random(seed), list(samples())
    while True:
        name, content = rng.choice(every)
        is_inside = content.startswith(b"PK") and rng.random() < 0.9
        options = rng.choice([{}, {}, {"wide": True}, {"missing": ["ND", 3]}, {"decimal": ","}])
        yield name, (damaged_inside if is_inside else damaged)(content, rng), options


def r_attempts(seed):
    """Unpacked, and often with one whole word changed, so that the rest still parses."""
    rng, files = random.Random(seed), sorted(Path(__file__).parent.glob("r/?*.[rR]??*"))
    every = [archives.unpacked(file) for file in files]
    sheets = {b"curves": ["shapes", "both", "two", "outline", "old_epsg"], b"grouped": ["table"]}
    while True:
        content = bytearray(rng.choice(every))
        names = next((each for key, each in sheets.items() if key in content), [None])
        if rng.random() < 0.3:
            content = damaged(content, rng)
        else:
            for _ in range(rng.choice([1, 1, 3])):
                at = content.find(b"\0\0\0", rng.randrange(len(content))) % len(content)
                word = rng.choice([rng.randrange(26), rng.randrange(238, 256), -1, 2**31 - 1])
                at += 4 * rng.randrange(3)
                content[at : at + 4] = word.to_bytes(4, signed=True)
        yield "a.rds", bytes(content), {"sheet": rng.choice(names)}


def is_read(path, options):
    with warnings.catch_warnings(action="ignore"):
        try:
            stb.read_table(path, **options)
        except stb.InputError:
            return False
    return True


def search(seconds, folder, attempts):
    import faulthandler
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
    folder.mkdir(exist_ok=True)
    end, slowest = time.monotonic() + seconds, 0
    running = itertools.takewhile(lambda _: time.monotonic() < end, attempts(None))
    for count, (name, content, options) in enumerate(running, 1):
        # A crash or a hang leaves its cause under this name.
        (path := folder / name).write_bytes(content)
        faulthandler.dump_traceback_later(20, exit=True)
        start = time.monotonic()
        try:
            is_read(path, options)
            slowest = max(slowest, taken := time.monotonic() - start)
            assert taken < 2, f"{taken:.0f} s"
        except Exception as error:
            print(path.rename(folder / f"{count}-{name}"), options, repr(error), flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
    print(f"{count:,} files; the slowest took {slowest:.2f} s; the peak was {peak} MB.")


if __name__ == "__main__":
    search(float(sys.argv[1]), Path(sys.argv[2]), r_attempts if "r" in sys.argv else attempts)
