"""The one command that solves nothing, and so need not wait for JAX."""

from argparse import Namespace

from ..io.diagnostics import describe
from .files import read_network


def info(options: Namespace) -> None:
    print(describe(read_network(options)))
