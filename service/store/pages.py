"""Reading a stream a page at a time, with pages of a bounded size."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from service.store.entries import Cursor, Entry

SHORTEST_PAGE, _LONGEST_PAGE = 8, 128  # entries
_PAGE_BYTES = 1 << 20

# Given a cursor and a count: at most so many of the entries that follow it.
PageReader = Callable[[Cursor, int], Awaitable[list[Entry]]]


async def pages(read: PageReader, after: Cursor) -> AsyncIterator[list[Entry]]:
    """It ends with the first page that is not full, since a busy stream is never found empty."""
    most = SHORTEST_PAGE
    while True:
        yield (page := await read(after, most))
        if len(page) < most:
            return
        after, most = page[-1].cursor, next_page_length(page)


def next_page_length(page: Sequence[Entry]) -> int:
    """How many entries like these to read at once."""
    largest = max(len(entry.payload) for entry in page)
    return min(max(_PAGE_BYTES // max(largest, 1), SHORTEST_PAGE), _LONGEST_PAGE)
