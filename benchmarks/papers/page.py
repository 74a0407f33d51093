"""Markdown tables, and their places in a page."""

from collections.abc import Iterable, Iterator, Sequence

Tables = Iterator[tuple[str, str]]  # each one's name in the page, and its text


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def fill(page: str, name: str, text: str) -> str:
    """Replace what stands between `<!-- name -->` and the next `<!-- end -->`."""
    before, opening, rest = page.partition(f"<!-- {name} -->")
    _, closing, after = rest.partition("<!-- end -->")
    if not closing:
        raise ValueError(f"the page has no place for a table: add <!-- {name} --><!-- end -->")
    return f"{before}{opening}\n{text}\n{closing}{after}"
