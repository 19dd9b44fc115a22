"""The page as one file: its style and modules are inside, and it may load nothing else."""

import base64
import hashlib
import html
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from graphslam.formats.text import replacing

_STATIC = files("graphslam.viewer") / "static"


def page_of(scene: bytes, title: str) -> bytes:
    """Return a page that holds an encoded scene."""
    return _page(title, {"scene": _base64(scene)}, connect="'none'")


def live_page(*, needs_token: bool) -> bytes:
    """Return a page that follows the maps of the server it came from."""
    return _page("Live maps", {"needsToken": needs_token}, connect="'self'")


def write_page(scene: bytes, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(page_of(scene, path.stem))


def _page(title: str, source: dict[str, Any], connect: str) -> bytes:
    scripts = {"imports": json.dumps({"imports": _modules()}), "start": 'import "viewer/main.js";'}
    digests = (_base64(hashlib.sha256(text.encode()).digest()) for text in scripts.values())
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    return (
        Template(_text("index.html"))
        .substitute(
            scripts,
            policy=f"default-src 'none'; script-src data: {allowed}; style-src 'unsafe-inline'; "
            f"img-src data:; connect-src {connect}; base-uri 'none'; form-action 'none'",
            title=html.escape(title),
            style=_text("style.css"),
            source=json.dumps(source),
        )
        .encode(errors="replace")
    )


def _modules() -> dict[str, str]:
    """A module at a data: address has no folder, so its imports go through an import map."""
    modules = {}
    for name in sorted(file.name for file in _STATIC.iterdir() if file.name.endswith(".js")):
        code = _text(name).replace(' from "./', ' from "viewer/') + f"//# sourceURL={name}\n"
        modules[f"viewer/{name}"] = f"data:text/javascript;base64,{_base64(code.encode())}"
    return modules


def _text(name: str) -> str:
    return (_STATIC / name).read_text(encoding="utf-8")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
