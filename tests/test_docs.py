"""The manual's examples run, its links lead somewhere, and its RPC reference is current.

A page's `python` and `sh` blocks run in order, in a folder with the files of samples.py that they
name, and with a service of the test's own in place of the default one. Of a shell block only the
`graphslam` commands count. One that takes long, or that names another machine, is only parsed, as
is all of a block after a line `<!-- not run: the reason -->`.
"""

import re
import shlex
from contextlib import ExitStack
from functools import cache
from itertools import groupby
from pathlib import Path

import pytest

from graphslam.client import Client
from graphslam.wire import DEFAULT_ADDRESS
from graphslam_services.cli.app import COMMANDS
from graphslam_services.server.child import child_server
from tests import commands
from tests.samples import SAMPLES
from tools import rpc_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\s*)?^```(\w*)\n(.*?)^```", re.S | re.M)
ONLY_PARSED = {"serve", "view", "demo", "compare"}  # each has a test of its own


def examples_of(page):
    return [block for block in BLOCK.findall(page.read_text()) if block[1] in ("python", "sh")]


def command_lines(text):
    """Yield the arguments of each `graphslam` command."""
    for line in text.replace("\\\n", " ").splitlines():
        for _, part in groupby(
            shlex.split(line, comments=True), lambda word: word in ("&&", "&", "|")
        ):
            words = list(part)
            while words and re.match(r"\w+=", words[0]):
                del words[0]
            if words[:1] == ["graphslam"] and words[1] in COMMANDS:
                yield words[1:]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Returns the address of a server, which starts on the first call."""
    with ExitStack() as stack:
        folder = tmp_path_factory.mktemp("data")
        yield cache(lambda: stack.enter_context(child_server(folder)).address)


def run_python(code, names, service):
    addresses = re.findall(r"Client\(([^,)]*)", code)
    assert set(addresses) <= {f'"{DEFAULT_ADDRESS}"'}, "name the default address, or do not run it"
    exec(code.replace(DEFAULT_ADDRESS, service()) if addresses else code, names)


def run_command(arguments, service):
    values = commands.parse(*arguments)
    server = values.get("server")
    if arguments[0] in ONLY_PARSED or values.get("scheduler"):
        return
    if server in (None, DEFAULT_ADDRESS):
        words = [
            match
            for word in arguments
            for match in ("*" in word and sorted(Path().glob(word))) or [word]
        ]
        commands.run(*words, *(["--server", service()] if server else []))


@pytest.mark.parametrize("page", [*filter(examples_of, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, names = examples_of(page), {}
    running = "".join(text for not_run, _, text in examples if not not_run)
    for name, make in SAMPLES.items():
        if name in running:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            make(tmp_path / name)
    if service.cache_info().currsize:  # the maps of the page before
        with Client(service()) as client:
            for info in client.list_maps():
                client.delete_map(info.name)
    for not_run, language, text in examples:
        if language == "python":
            compile(text, page.name, "exec") if not_run else run_python(text, names, service)
        else:
            for arguments in command_lines(text):
                commands.parse(*arguments) if not_run else run_command(arguments, service)


def test_each_commands_help_has_an_example_that_parses():
    listed = commands.run("--help").partition("Commands:")[2]
    for command in re.findall(r"^  (\w+)", listed, re.M):
        lines = list(command_lines(commands.function_of(command).__doc__.partition("Example:")[2]))
        assert command in [arguments[0] for arguments in lines]
        for arguments in lines:
            assert commands.parse(*arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_rpc_reference_is_current():
    current = rpc_reference.PAGE.read_text() == rpc_reference.reference()
    assert current, "run python -m tools.rpc_reference"
