"""The `purc` command."""

import sys
import warnings
from collections.abc import Sequence

import jax

from ..errors import PurcError
from ..kernels.threads import get_num_threads, set_num_threads
from .parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Faulty input gives one line, not a traceback."""
    options = build_parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            set_num_threads(getattr(options, "threads", None) or get_num_threads())
            options.run(options)
    except BrokenPipeError:
        return 1
    except (PurcError, OSError) as error:
        _complain(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        _complain("interrupted")
        return 130
    return 0


def _complain(message: str) -> None:
    print(f"purc: {message}", file=sys.stderr)
