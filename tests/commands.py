"""The `graphslam` command inside this process, which spares a child's start-up."""

import io
from contextlib import redirect_stderr, redirect_stdout
from functools import wraps
from importlib import import_module
from keyword import iskeyword
from unittest.mock import patch

from graphslam_services.cli import app


def run(*arguments, status=0):
    """Return what it wrote to both streams."""
    output, ended = io.StringIO(), 0
    with (
        patch("sys.argv", ["graphslam", *map(str, arguments)]),
        redirect_stdout(output),
        redirect_stderr(output),
    ):
        try:
            app.main()
        except SystemExit as end:
            ended = end.code
    assert ended == status, f"graphslam {' '.join(map(str, arguments))}\n{output.getvalue()}"
    return output.getvalue()


def function_of(command):
    name = command + "_" * iskeyword(command)
    return getattr(import_module(f"graphslam_services.cli.{name}"), name)


def parse(command, *arguments):
    """Return the values that the command's function would be called with, and run nothing."""
    function, values = function_of(command), {}
    listener = wraps(function)(lambda **given: values.update(given))
    with patch(f"{function.__module__}.{function.__name__}", listener):
        run(command, *arguments)
    return values
