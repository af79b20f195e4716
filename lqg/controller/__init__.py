"""A controller to run, in Python or in C, and its file format."""

from lqg.controller.running import Controller

__all__ = ["Controller"]
