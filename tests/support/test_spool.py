import numpy as np
from numpy.testing import assert_array_equal

from analyzer.support import spool


def test_columns_come_back_from_the_file_as_they_went_in(monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    places = np.arange(1000)
    columns = {
        "dense": places / 7,
        "constant": np.ones(1000, np.int8),
        "sparse": np.where(places % 97 == 5, places, -1),
        "with NaN": np.where(places % 97 == 5, np.nan, 0.0),
        "only NaN": np.full(1000, np.nan),
        "flags": places == 999,
        "empty": np.empty(0, np.uint64),
    }
    kept = spool.Spool("log")
    for _ in range(2):
        kept.append(columns)
    for name, column in kept[1].items():
        assert_array_equal(column, columns[name], strict=True)
