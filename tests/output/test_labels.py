"""Rows and classes that are labelled by periods, intervals and zoned times."""

import json

import numpy as np
import pandas as pd
import pytest

from stbayes.output.codec import Decoder, Encoder

LABELS = [
    pd.period_range("2020-01", periods=3, freq="M"),
    pd.period_range("2020", periods=3, freq="Y-JUN"),
    pd.date_range("2020-01-01", periods=3, tz="America/Anchorage"),
    pd.IntervalIndex.from_breaks([-np.inf, 0.5, 2, np.inf]),
    pd.CategoricalIndex(pd.cut([1, 7, 4], [0, 3, 6, 9], right=False)),
    pd.to_timedelta([1, 2, 30], "h"),
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: str(labels.dtype))
def test_a_saved_table_keeps_its_labels(labels):
    table = pd.DataFrame({"label": labels.array.take([2, -1, 0], allow_fill=True)}, labels)
    encode = Encoder()
    text = json.dumps(encode(table, ""), allow_nan=False)
    copy = Decoder(encode.arrays, {})(json.loads(text))
    pd.testing.assert_frame_equal(copy, table, check_freq=False)
