"""The ``shapsens`` command."""

from shapsens.cli._main import main

__all__ = ["main"]
