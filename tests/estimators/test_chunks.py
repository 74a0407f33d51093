import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from estimators.chunks import Chunker


@given(st.lists(st.integers(0, 20), max_size=12), st.integers(1, 7))
def test_chunks_hold_the_rows_in_order_and_never_change(sizes, length):
    rows = np.arange(2.0 * sum(sizes)).reshape(-1, 2)
    chunker, chunks, saved = Chunker(length, 2), [], []
    for block in np.split(rows, np.cumsum(sizes)):
        chunks += chunker.add(block)
        saved.append((chunker.open, chunker.open.copy()))
        if len(block) % 3 == 0:
            chunker.restore(chunker.open)
    assert [len(chunk) for chunk in chunks] == [length] * (len(rows) // length)
    np.testing.assert_array_equal(np.concatenate([*chunks, chunker.open]), rows)
    assert all(np.array_equal(*pair) for pair in saved)
