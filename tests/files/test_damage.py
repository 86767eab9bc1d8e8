import itertools

import pytest

import stbayes as stb
from tests.files import fuzz


def test_damaged_files_give_a_table_or_an_input_error(tmp_path):
    outcomes = []
    for name, content, options in itertools.islice(fuzz.attempts(1), 300):
        (path := tmp_path / name).write_bytes(content)
        outcomes.append(fuzz.is_read(path, options))
    assert 30 < sum(outcomes) < 270


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a" + "," * 9000 + "\n" + "1\n" * 5000 + "1" + "," * 9000 + "x\n", "cells or more"),
        ("site,count\nA,3\nB," + "\0" * 4096, "Line 3 .* zero bytes"),
        ('site,count\nA,"3\n' + "B,4\n" * 40_000, "quotation mark"),
    ],
    ids=["far corner", "zeroed block", "open quote"],
)
def test_damaged_text(read, content, message):
    with pytest.raises(stb.InputError, match=message):
        read(content)
