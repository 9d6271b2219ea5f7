"""Figures as PDF, here or in a second process: matplotlib holds the interpreter's lock, so a thread would not help.

That process runs this file as a script, which therefore imports nothing of aggjax.
"""

import contextlib
import functools
import gc
import io
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

Print = Callable[[], bytes]  # waits for a PDF
Printer = Callable[[Any], Print]  # takes a figure that has been laid out

_DOTS = 600  # per inch, of shaded areas


@contextlib.contextmanager
def allow_missing_glyphs() -> Iterator[None]:
    """A name may be in a script that the font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def encode_pdf(figure: Any) -> bytes:
    """With text that can be edited."""
    import matplotlib

    pdf = io.BytesIO()
    with allow_missing_glyphs(), matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(pdf, format="pdf", dpi=_DOTS, metadata={"CreationDate": None})
    return pdf.getvalue()


def print_here(figure: Any) -> Print:
    return functools.partial(encode_pdf, figure)


@contextlib.contextmanager
def open_printer() -> Iterator[Printer]:
    """The second process knows matplotlib's settings from its files alone.

    A figure that it has not begun when the PDF is asked for is printed here, and so is one at which it fails.
    """
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    try:
        process: Any = subprocess.Popen([sys.executable, "-P", __file__], **pipes)
    except OSError:
        yield print_here
        return

    def exchange(pickled: bytes) -> bytes | None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            process.stdin.write(pickled)
            process.stdin.flush()
            return pickle.load(process.stdout)
        return None

    def submit(figure: Any) -> Print:
        try:
            future = courier.submit(exchange, pickle.dumps(figure))
        except (pickle.PicklingError, AttributeError, TypeError):  # it holds a lambda, say
            return print_here(figure)
        return lambda: (not future.cancel() and future.result()) or encode_pdf(figure)

    courier = ThreadPoolExecutor(1)
    try:
        yield submit
    finally:
        process.kill()
        courier.shutdown(cancel_futures=True)
        with contextlib.suppress(OSError):  # a figure may be left half sent
            process.stdin.close()
        process.stdout.close()
        process.wait()


def _serve() -> None:
    gc.disable()  # it is ended after a dozen figures at most
    import matplotlib.backends.backend_pdf
    import matplotlib.figure  # noqa: F401 - while the first figure is being drawn

    while True:  # until it is ended, or its input is
        pickle.dump(encode_pdf(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
