"""`graphslam token`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from graphslam.model.errors import InputError
from graphslam_services.cli.console import JsonFlag, report


def token(
    holder: Annotated[str, Argument(help="Who gets it. A token that they had before ends.")],
    tokens: Annotated[Path, Option(help="The file for `serve --tokens`; made if need be.")],
    read: Annotated[list[str] | None, Option(help="A map, or a pattern like 'yard-*'.")] = None,
    append: Annotated[
        list[str] | None, Option(help="The same, to read and to add measurements: for robots.")
    ] = None,
    robot: Annotated[
        list[str] | None, Option(help="Append only under this robot's name, or such a pattern.")
    ] = None,
    write: Annotated[list[str] | None, Option(help="A map to read, change and delete.")] = None,
    revoke: Annotated[bool, Option("--revoke", help="End the holder's token.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a token and print it, once. A running server takes it up within a second.

    Example: graphslam token rover --tokens tokens.json --append yard --robot rover
    """
    from graphslam_services.server import tokens as file
    from graphslam_services.server.scopes import Scope

    if robot and (write or not append):
        raise InputError("--robot binds only --append; pass that with a map's name, and no --write")
    if revoke == bool(read or append or write):
        raise InputError("pass --read, --append or --write with a map's name, or else --revoke")
    if not tokens.parent.is_dir():
        raise InputError(f"{tokens}: there is no folder {tokens.parent}; create it first")
    if revoke:
        file.revoke(tokens, holder)
        report({"holder": holder, "token": None}, f"Revoked the token of {holder}", as_json)
    else:
        scope = Scope(holder, read or [], write or [], append or [], robot or [])
        secret = file.issue(tokens, scope)
        report({"holder": holder, "token": secret}, secret, as_json)
