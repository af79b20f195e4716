"""The command line. Commands import what they need when they run, so that `--help` starts at once."""

from cmdp_lp.cli.app import main

__all__ = ["main"]
