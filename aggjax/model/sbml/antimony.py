"""Antimony text to SBML, by the `antimony` package, which also flattens its modules."""

import re
import subprocess
import sys
from pathlib import Path

from ...errors import ModelError
from ..reactions import MAX_TEXT

_SECONDS = 60
_REFUSED = 3  # the exit status with which the program below reports an error in the text
# The library keeps every model in global state, and is not safe in threads. In a process of its own
# it neither sees nor disturbs the models that a user has loaded into it, and a crash is only an
# error.
_PROGRAM = f"""
import sys
sys.path.append(sys.argv[1])
import antimony
is_loaded = antimony.loadAntimonyString(sys.stdin.read()) >= 0
sbml = is_loaded and antimony.getSBMLString(antimony.getMainModuleName())
sys.stdout.write(sbml or antimony.getLastError())
sys.exit(0 if sbml else {_REFUSED})
"""
# The keyword that opens a file, even straight after a number.
_IMPORT = re.compile(r"\b((?:\d\w*|e\d*)?imp)o(rt)\b", re.IGNORECASE | re.ASCII)
_UNREADABLE = re.compile(r"[^\t\n -~]|!(?=ENTITY|DOCTYPE)")


def translate_antimony(text: str) -> str:
    try:
        import antimony
    except ImportError:
        raise ModelError(
            'Reading Antimony needs its package. Install it with: pip install "aggjax[antimony]"'
        ) from None
    if len(text) > MAX_TEXT:
        raise ModelError(f"The Antimony text has {len(text):,} characters; the limit is {MAX_TEXT:,}.")
    lines = re.split(r"\r\n?|\n", text.removeprefix("\ufeff").replace("\u00a0", " "))
    # A question mark is harmless in a comment or a title, and an error anywhere else.
    harmless = _IMPORT.sub(r"\1?\2", _UNREADABLE.sub("?", "\n".join(lines)))
    command = [sys.executable, "-I", "-c", _PROGRAM, str(Path(antimony.__file__).parents[1])]
    try:
        result = subprocess.run(
            command, input=harmless + "\n", capture_output=True, encoding="ascii", errors="replace", timeout=_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = error.strerror if isinstance(error, OSError) else f"it took over {_SECONDS} s"
        raise ModelError(f"The antimony package could not read the text: {cause}.") from None
    if result.returncode == _REFUSED:
        raise ModelError(_word_error(result.stdout, lines))
    if result.returncode:
        cause = result.stderr.strip().rpartition("\n")[2] or f"it ended with status {result.returncode}"
        raise ModelError(f"The antimony package could not read the text: {cause}.")
    return result.stdout


def _word_error(error: str, lines: list[str]) -> str:
    error = " ".join(error.split())
    place = re.match(r"Error in model string, line (\d+): (.*)", error)
    if not place:
        return f"The Antimony text: {error}"
    number = max(1, min(int(place[1]), len(lines)))
    line = lines[number - 1].strip()
    cause = place[2]
    if _IMPORT.search(re.split("#|//", line)[0]):
        cause = "import is not allowed, since a model's text opens no file. Paste the other file's modules in."
    return f"The Antimony text, line {number}, {line[:80]!r}: {cause}"
