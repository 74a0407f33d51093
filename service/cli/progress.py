"""A progress bar on standard error, shown only on a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LAYOUT = "{desc} {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], object]]:
    """Gives a function to call with the share that is done."""
    with tqdm(total=1.0, desc=title, bar_format=_LAYOUT, disable=None, leave=False) as bar:
        yield lambda share: bar.update(min(share, 1.0) - bar.n)
