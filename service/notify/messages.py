"""What a person is told. Names come from users, so they are never allowed to act as markup."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

Style = Literal["text", "chat", "markdown"]

MOST_IN_A_MESSAGE = 10  # alarms
_FIRST_DATE = 1e8  # earlier times count from a record's start
_JOINERS = "\u200c\u200d"  # invisible, but part of Persian and Indic spelling
# Chat services have no escape in common, so each active character gives way to its full-width twin.
_MARKUP = re.compile(r"[<>@#*_~`|\[\]{}\\$]|:(?=\S)|&(?=#?\w+;)")


@dataclass(frozen=True)
class Notice:
    """One piece of news, as it waits in the store."""

    kind: str  # an alarm's kind, "event" or "test"
    building: str  # its name, or else its id
    title: str  # such as "Drift alarm"
    text: str
    time: float  # on the gateways' clock
    page: str  # on the dashboard, such as "#/buildings/tower"
    cleared: bool = False


@dataclass(frozen=True)
class Message:
    title: str
    body: str
    urgency: Literal["info", "success", "warning"]


def page_of(building_id: str) -> str:
    return f"#/buildings/{building_id}"


def event_text(report: Mapping[str, Any]) -> str:
    """An earthquake's report in a few sentences, the most urgent first."""
    parts = [report["advice"]]
    if storeys := report["inspect_first"]:
        parts.append(f"Storeys to inspect first: {', '.join(map(str, storeys))}.")
    drifts = zip(
        report["peak_corner_drift_ratio"], report["peak_corner_drift_ratio_std"], strict=True
    )
    known = [
        (ratio, storey, std) for storey, (ratio, std) in enumerate(drifts, 1) if ratio is not None
    ]
    if known:
        ratio, storey, std = max(known)
        band = "" if std is None else f" ± {196 * std:.2g}%"  # 95%, as on the dashboard
        parts.append(f"The largest drift is {100 * ratio:.3g}%{band}, in storey {storey}.")
    else:
        parts.append("The drifts are unknown.")
    if (ground := report["peak_ground_acceleration"]) is not None:
        parts.append(f"The ground's peak acceleration is {ground:.2g} m/s².")
    if report["notes"]:
        parts.append("Read the report's notes before relying on these figures.")
    return " ".join(filter(None, parts))


def compose(notices: Sequence[Notice], public_url: str | None, style: Style) -> Message:
    """One message of one building's notices."""
    first, raised = notices[0], sum(not notice.cleared for notice in notices)
    subject = first.title
    if len(notices) > 1:
        counts = {"raised": raised, "cleared": len(notices) - raised}
        subject = "Alarms, " + " and ".join(f"{n} {what}" for what, n in counts.items() if n)
    lines = [
        f"{_when(notice.time)}: {'Cleared: ' * notice.cleared}{plain(notice.text, style)}"
        for notice in notices
    ]
    if public_url:
        link = f"{public_url}/{first.page}"
        lines.append(f"[Open in Swayline]({link})" if style == "markdown" else link)
    return Message(
        plain(f"{subject}: {first.building}", style),
        "\n\n".join(lines),
        "info" if first.kind == "test" else "warning" if raised else "success",
    )


def plain(text: str, style: Style) -> str:
    """One line, with nothing that could end a header, reorder the text or, in a chat, be markup."""
    shown = (
        " " if unicodedata.category(c) in ("Cc", "Cf", "Cs") and c not in _JOINERS else c
        for c in text
    )
    line = " ".join("".join(shown).split())
    return line if style == "text" else _MARKUP.sub(lambda m: chr(ord(m[0]) + 0xFEE0), line)


def _when(time: float) -> str:
    with suppress(OverflowError, ValueError, OSError):
        if time > _FIRST_DATE:
            return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return f"At {time:.1f} s"
