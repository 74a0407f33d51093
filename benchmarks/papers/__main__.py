"""Reproduce the papers' tables into docs/papers.md: python -m benchmarks.papers [METHOD ...]"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.papers import five_storey, ten_storey, three_storey, tower, twenty_storey
from benchmarks.papers.page import Tables, fill

PAGE = Path(__file__).resolve().parents[2] / "docs" / "papers.md"


def main() -> None:
    papers: dict[str, Callable[[], Tables]] = {
        "mvu": twenty_storey.tables,
        "modal-emvu": ten_storey.tables,
        "modal-kalman": tower.tables,
        "kalman-rls": five_storey.tables,
        "particle": lambda: three_storey.tables(three_storey.read_load(args.el_centro)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("methods", nargs="*", metavar="METHOD", help=f"Default: {' '.join(papers)}")
    add("--el-centro", type=Path, metavar="FILE", help="1940 north-south: columns of s and g")
    add("--page", type=Path, default=PAGE, metavar="FILE", help="The page whose tables to replace")
    args = parser.parse_args()
    if unknown := set(args.methods) - set(papers):
        parser.error(f"no paper on {', '.join(sorted(unknown))}; choose from {', '.join(papers)}")
    for path in (args.el_centro, args.page):
        if path and not path.is_file():
            parser.error(f"{path} is not a file")
    for method in args.methods or papers:
        if method == "particle" and not args.el_centro:
            print("particle: skipped, and its tables left as they are; it needs --el-centro FILE")
            continue
        start = time.process_time()
        for name, table in papers[method]():
            print(f"{name}\n\n{table}\n", flush=True)
            args.page.write_text(fill(args.page.read_text("utf-8"), name, table), "utf-8")
        print(f"{method}: {time.process_time() - start:.0f} s of CPU time\n")


if __name__ == "__main__":
    main()
