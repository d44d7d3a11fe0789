"""Program text, from strings and from files as people save them."""

import codecs
import os
import re
from typing import NamedTuple

from ._errors import Fault, Position, counted_as

MOST_CHARACTERS, MOST_BYTES = 100_000, 10_000_000

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ESCAPED_AS_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}
_MARKER = "%%%% TCD-DSL-EQUATION"
# Comments and escapes are matched too, so that what they hide is passed over.
_LATEX = re.compile(
    r"""
      %%%%[ \t]+TCD-DSL-EQUATION(?P<marker>(:unchecked)?)
    | %.*
    | \\begin[ ]*\{verbatim\*?\}(?P<body>(?s:.*?))(\\end\{verbatim\*?\}|(?P<open>\Z))
    | \\verb\*?(?P<fence>[^a-zA-Z\s]).{0,200}?(?P=fence)
    | (?P<inclusion>\\(input|include)\b)
    | \\.
    """,
    re.VERBOSE,
)


class Source(NamedTuple):
    file: str
    lines: list[str]
    blocks: list[tuple[int, str]]
    """Stretches of TCD, each with the number of lines above it."""
    omissions: str = ""
    """What of a LaTeX file is not among them."""

    def at(self, line: int, column: int) -> Position:
        return Position(self.file, line, column, self.lines[line - 1])


def source_of(program: str | os.PathLike[str]) -> Source:
    """A string is the program's text, and a path names its file."""
    if isinstance(program, str):
        file, text = "<tcd>", program
    elif isinstance(program, os.PathLike):
        file, text = os.fspath(program), _read(program)
    else:
        raise TypeError(
            f"Pass TCD as a string or a path, not {type(program).__name__}."
        )
    text = re.sub("\r\n?", "\n", text.lstrip("\ufeff"))
    source = Source(file, text.split("\n"), [(0, text)])
    if file.lower().endswith((".tex", ".ltx", ".latex")):
        source = _with_verbatim_blocks(text, source)
    if sum(len(block) for _, block in source.blocks) > MOST_CHARACTERS:
        raise Fault(
            f"The program is longer than the limit of {MOST_CHARACTERS:,} characters. "
            "Pass large tensors as inputs.",
            Position(file, 1, 1),
        )
    return source


def _read(path: os.PathLike[str]) -> str:
    top = Position(os.fspath(path), 1, 1)
    try:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise Fault(f"The file cannot be read: {error.strerror}.", top) from None
    if len(data) > MOST_BYTES:
        raise Fault(f"The file is larger than the limit of {MOST_BYTES:,} bytes.", top)
    text = _decode(data)
    if "\0" in text:
        raise Fault("This is no text file. Save the program as UTF-8.", top)
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if data.count(0) > len(data) / 4:
        order = "be" if data[::2].count(0) > data[1::2].count(0) else "le"
        return data.decode(f"utf-16-{order}", "replace")
    # Only comments may hold what is not UTF-8, so a wrong code page changes no result.
    return data.decode("utf-8", "surrogateescape").translate(_ESCAPED_AS_LATIN_1)


def _with_verbatim_blocks(text: str, source: Source) -> Source:
    blocks, marked, marker, markers = [], [], None, []
    above = counted = inclusions = 0
    for match in _LATEX.finditer(text):
        if match["marker"] is not None:
            markers.append(marker := match["marker"])
        elif match["inclusion"]:
            inclusions += 1
        elif match["body"] is not None:
            start = match.start("body")
            above, counted = above + text.count("\n", counted, start), start
            if match["open"] is not None:
                message = r"This block has no `\end{verbatim}`."
                raise Fault(message, source.at(above + 1, 1))
            on_first_line = match["body"].partition("\n")[0].strip()
            column = start - 1 - text.rfind("\n", 0, start) if on_first_line else 0
            blocks.append((above, " " * min(column, 1000) + match["body"]))
            marked += blocks[-1:] if marker == "" else []
            marker = None
    chosen, top = marked if markers else blocks, Position(source.file, 1, 1)
    if not blocks:
        raise Fault("Nothing was checked: the file has no verbatim blocks.", top)
    if not chosen:
        raise Fault(
            "Nothing was checked: the file has markers, so only marked blocks count, "
            f"and it has none. Put the line `{_MARKER}` above each block of TCD.",
            top,
        )
    left_out = {
        "unmarked or `:unchecked` block": len(blocks) - len(chosen),
        "marked non-verbatim passage": markers.count("") - len(marked),
        "included file": inclusions,
    }
    listed = ", ".join(counted_as(n, noun) for noun, n in left_out.items() if n)
    return source._replace(blocks=chosen, omissions=listed)
