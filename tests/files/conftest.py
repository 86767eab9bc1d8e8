import pytest

import stbayes as stb


@pytest.fixture
def read(tmp_path):
    def read(content, name="survey.csv", **options):
        (path := tmp_path / name).write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return stb.read_table(path, **options)

    return read
