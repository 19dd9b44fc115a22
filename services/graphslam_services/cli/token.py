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
    write: Annotated[list[str] | None, Option(help="The same, to read and change.")] = None,
    revoke: Annotated[bool, Option("--revoke", help="End the holder's token.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a token and print it, once. A running server takes it up within a second.

    Example: graphslam token rover --tokens tokens.json --write yard
    """
    from graphslam_services.server import tokens as file

    if revoke == bool(read or write):
        raise InputError("pass --read or --write with a map's name, or else --revoke")
    if not tokens.parent.is_dir():
        raise InputError(f"{tokens}: there is no folder {tokens.parent}; create it first")
    if revoke:
        file.revoke(tokens, holder)
        report({"holder": holder, "token": None}, f"Revoked the token of {holder}", as_json)
    else:
        secret = file.issue(tokens, file.Scope(holder, read or [], write or []))
        report({"holder": holder, "token": secret}, secret, as_json)
