"""Issue, list and revoke tokens."""

import logging
from typing import Annotated

from fastapi import APIRouter, Path, Request, Response

from service.api import schemas
from service.api.bodies import read_model
from service.api.context import ADMIN, Shared
from service.api.problems import Problem, reply

log = logging.getLogger(__name__)
router = APIRouter(tags=["Access"])


@router.get("/v1/access", response_model=schemas.Access)
async def read_access(request: Request, context: Shared) -> Response:
    """What the caller may do. It needs no token, but a wrong one is refused."""
    grant = await context.authority.identify(request)
    allowed = {"role": grant and grant.role, "building": grant and grant.building}
    return reply({"token_required": context.authority.token_required, **allowed})


@router.post(
    "/v1/tokens",
    dependencies=[ADMIN],
    status_code=201,
    response_model=schemas.IssuedToken,
    openapi_extra=schemas.body("TokenRequest", {"role": "ingest", "building": "two-storey"}),
)
async def issue_token(request: Request, context: Shared) -> Response:
    """The answer is the only place where the token is ever shown."""
    wanted = await read_model(request, schemas.TokenRequest)
    if not context.authority.token_required:
        # It would start to work when the admin token is set, and nobody vouched for the caller.
        raise Problem("forbidden", "set SWAYLINE_ADMIN_TOKEN before issuing tokens")
    secret, token = await context.store.tokens.issue(wanted.role, wanted.building, wanted.name)
    log.info(
        "issued a token", extra={"id": token.id, "role": token.role, "building": token.building}
    )
    return reply({**vars(token), "token": secret}, 201, {"Cache-Control": "no-store"})


@router.get("/v1/tokens", dependencies=[ADMIN], response_model=schemas.TokenList)
async def list_tokens(context: Shared) -> Response:
    tokens = (await context.store.tokens.all()).values()
    return reply({"tokens": sorted(tokens, key=lambda token: token.created)})


@router.delete("/v1/tokens/{token}", dependencies=[ADMIN], status_code=204)
async def revoke_token(
    token_id: Annotated[str, Path(alias="token", description="Its `id`")], context: Shared
) -> Response:
    """Its open WebSockets close within two seconds."""
    if not await context.store.tokens.revoke(token_id):
        raise Problem("not_found", "no token has this id; list the tokens", "token")
    context.authority.forget()
    log.info("revoked a token", extra={"id": token_id})
    return Response(status_code=204)
