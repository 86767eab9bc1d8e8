"""Which line of which file a row came from, kept in the table's index for messages."""

import re

import numpy as np
import pandas as pd

from stbayes.errors import listing, plural

# The name of a level of the index. Its values count from 1, and 0 is for a row not in that file.
_LEVEL = re.compile(r"(line|row|feature) of ('.*')", re.DOTALL)


def marked(table: pd.DataFrame, file: str) -> pd.DataFrame:
    """A table as it was read, whose rows will be named together with their file."""
    if table.index.name == "line":
        return table.rename_axis(f"line of '{file}'")
    noun = "feature" if hasattr(table, "active_geometry_name") else "row"
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=f"{noun} of '{file}'"))


def files(index: pd.Index) -> dict[int, tuple[str, str]]:
    """For each level that counts a file's rows: what they are called, and the quoted file."""
    found = (_LEVEL.fullmatch(str(name)) for name in index.names)
    return {level: (match[1], match[2]) for level, match in enumerate(found) if match}


def name(rows: pd.Index, most: int = 8) -> str:
    """Rows of a join are named by the last file that has them all, and then by the earlier."""
    parts = []
    for level, (noun, file) in files(rows).items():
        lines = np.unique(rows.get_level_values(level))
        if lines.all():
            parts.append(f"{plural(noun, len(lines))} {listing(lines, most)} of {file}")
    return parts[-1] + "".join(f" (joined to {part})" for part in parts[:-1])
