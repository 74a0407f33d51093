"""How every WebSocket opens and closes."""

from fastapi import WebSocket

from service.api.access import SUBPROTOCOL
from service.api.problems import Problem


async def accept(socket: WebSocket) -> None:
    # A browser that offered subprotocols fails unless one is chosen. Never echo the token's.
    await socket.accept(SUBPROTOCOL if SUBPROTOCOL in socket.scope["subprotocols"] else None)


def close_code(problem: Problem) -> int:
    if problem.status in (429, 503):
        return 1013  # try again later
    return 4404 if problem.status == 404 else 1008
