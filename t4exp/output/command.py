"""The command that repeats a job, wherever the copies of its inputs come to lie."""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from t4exp.config.overrides import escaped, literal, with_texts

INPUTS = "inputs"  # the folder of the copies, in a result's folder and in its MLflow run
RESULT = "<result>"  # stands for the folder that holds that one

# A word as it is typed, or a key with its value, which must be quoted once its paths are known.
Word = str | tuple[str, object]


@dataclass(frozen=True)
class Command:
    """Its words, and why it may not give the same numbers, if there is a reason."""

    words: list[Word] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    @property
    def reads_copies(self) -> bool:
        """Whether its text depends on where they are."""
        return RESULT in str(self.words)

    @property
    def warning(self) -> str:
        """The caveats as a sentence, if there are any."""
        if not self.caveats:
            return ""
        return f"This command may give other numbers: {'; '.join(self.caveats)}."

    def text(self, result: Path = Path()) -> str:
        """Return it, ready to paste into a shell in the working folder."""
        if result.is_relative_to(Path.cwd()):  # so that it outlasts a move of that folder
            result = result.relative_to(Path.cwd())
        words = with_texts(self.words, lambda text: text.replace(RESULT, result.as_posix()))
        return shlex.join(word if isinstance(word, str) else _override(*word) for word in words)

    def script(self, result: Path) -> str:
        """Return the text of a file that holds it."""
        lines = [f"# {' '.join(self.warning.split())}"] if self.warning else []
        return "\n".join([*lines, self.text(result), ""])

    def markdown(self, text: str) -> str:
        """Return its text as code, after any warning."""
        longest_run = max(map(len, re.findall("`+", text)), default=0)
        fence = "`" * (longest_run + 1)
        code = f"{fence} {' '.join(text.splitlines())} {fence}"
        return f"{as_text(self.warning)}<br>{code}" if self.warning else code


def as_text(text: str) -> str:
    """Return the text with no sign that Markdown would act on, and with no placeholder."""
    return re.sub(r"[\\`*_\[\]<>!#|~{]", lambda sign: f"&#{ord(sign[0])};", text)


def _override(key: str, value: object) -> str:
    """Hydra needs no quotes around a plain path, and the shell would double them."""
    text = literal(escaped(value))
    if isinstance(value, str | list) and "=" not in text:
        text = re.sub(r"(?a)(?<![^\[,])'([\w.-]*/[\w./-]+)'(?![^\],])", r"\1", text)
    return f"{key}={text}"
