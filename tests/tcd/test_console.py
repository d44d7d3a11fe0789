import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

from jaxhess import tcd
from jaxhess._commands.cli import main

PROGRAM = "# café\nx[:] = [1, 2]\n\t- k\nf = ^(a[]) -> a\nx[0] / 3"
PRINTED = "x[:] = [-2, -1]\nf = ^(a[]) -> ...\nx[0] / 3 = -0.666666666667\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, **files):
        for name, data in files.items():
            data = data.encode() if isinstance(data, str) else data
            (tmp_path / name.replace("_", ".")).write_bytes(data)
        try:
            status = main(["tcd", *words]) or 0
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    "data",
    [
        *(
            PROGRAM.encode(encoding)
            for encoding in [
                "utf-8",
                "utf-8-sig",
                "utf-16",
                "utf-16-be",
                "utf-32",
                "latin-1",
            ]
        ),
        PROGRAM.replace("\n", "\r\n") + "\r\n",
        PROGRAM.replace("\n", "\r"),
        PROGRAM.replace("- k", "−\xa0k"),
        PROGRAM.replace("- k", "− k").encode().replace("é".encode(), b"\xe9\x85 + 1"),
    ],
    ids=range(10),
)
def test_files_as_people_save_them(command, data):
    assert command("run", "a.tcd", "--set", "k=6/2", a_tcd=data) == (0, PRINTED)
    assert command("check", "a.tcd") == (0, "a.tcd: No errors. Inputs: k.\n")


@pytest.mark.parametrize("action", ["check", "run"])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing.tcd", "No such file"),
        (".", "cannot be read"),
        ("empty.tcd", "is empty"),
        ("binary.tcd", "no text file"),
        ("prose.tex", "no verbatim blocks"),
        ("open.tex", "has no `\\end"),
    ],
)
def test_unusable_files(command, action, name, message):
    files = {"empty_tcd": "# nothing\n", "binary_tcd": bytes(range(256))}
    files |= {"prose_tex": "Hello", "open_tex": "\\begin{verbatim}\nx = 1"}
    status, output = command(action, name, **files)
    assert status == 1
    assert output.startswith(f"{name}:1:1: error: ")
    assert message in output


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([], "a.tcd:3:4: error: `k` has no value"),
        (["--set", "x=1"], "`x` is no input"),
        (["--set", "k"], "name=value"),
        (["--set", "k=open('f')"], "apostrophe"),
    ],
)
def test_bad_settings(command, settings, message):
    status, output = command("run", "a.tcd", *settings, a_tcd=PROGRAM)
    assert status == 1
    assert message in output


LATEX = r"""Here \verb|\begin{verbatim}| opens nothing.
% \begin{verbatim}
FIRST
\begin{figure}
\begin{verbatim}
  f = ^(position[:]) -> position
\end{verbatim}
\end{figure}
SECOND
\begin{verbatim}
  print("no TCD")
\end{verbatim}
THIRD
5\% of \begin{verbatim}f(positon = x)\end{verbatim}
\begin{verbatim}
  g = (
\end{verbatim}
"""


def test_latex_without_markers_is_checked_whole(command):
    status, output = command("check", "a.tex", "b.tcd", a_tex=LATEX, b_tcd="b = 1")
    headings = [line.split(" ")[0] for line in output.splitlines() if "error:" in line]
    assert (status, headings) == (1, ["a.tex:11:9:", "a.tex:14:26:", "a.tex:16:7:"])
    assert "Did you mean `position`?" in output
    assert "The syntax of 2 of 4 blocks is valid. 3 errors." in output
    assert output.endswith("b.tcd: No errors.\n")


def test_latex_markers_choose_the_blocks(command):
    marker = "%%%% TCD-DSL-EQUATION"
    text = LATEX.replace("FIRST", marker).replace("SECOND", marker + ":unchecked")
    assert command("check", "a.tex", a_tex=text)[0] == 0
    status, output = command("check", "a.tex", a_tex=text.replace("THIRD", marker))
    assert (status, output.count("error:")) == (1, 1)


@pytest.mark.parametrize("action", ["check", "run"])
def test_latex_with_no_block_chosen_says_that_nothing_was_checked(command, action):
    text = LATEX.replace("SECOND", "%%%% TCD-DSL-EQUATION:unchecked")
    status, output = command(action, "a.tex", a_tex=text)
    assert (status, "Nothing was checked" in output) == (1, True)
    assert "No errors" not in output


def test_what_was_left_out_is_said(command):
    text = LATEX.replace("FIRST", "\\input{more}\n%%%% TCD-DSL-EQUATION")
    left_out = "3 unmarked or `:unchecked` blocks, 1 included file."
    assert f"Not checked: {left_out}" in command("check", "a.tex", a_tex=text)[1]
    assert f"Not run: {left_out}" in command("run", "a.tex")[1]
    assert str(tcd.check("# x = 1")).startswith("Nothing was checked")


def test_warnings_are_printed_and_settings_are_taken(command):
    status, output = command("run", "a.tcd", a_tcd="&eigvals([[1, 4], [0, 2]])")
    assert status == 0
    assert "a.tcd:1:1: warning: This matrix is not symmetric" in output
    status, output = command("run", "a.tcd", "--set", "&max_work=2")
    assert (status, "`&max_work` is 2" in output) == (1, True)


def test_the_cell_magic(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    shell = InteractiveShell(config=Config(HistoryManager={"enabled": False}))
    shell.run_line_magic("load_ext", "jaxhess.tcd")
    shell.user_ns.update(k=2, a="unrelated")
    shell.run_cell_magic("tcd", "c=1", "f = ^(a) -> k * a + c\nf(a = 3)")
    shell.run_cell_magic("tcd", "", "b = f(a = 1)")
    assert capsys.readouterr().out == "f(a = 3) = 7\n"
    assert shell.user_ns["b"] == shell.user_ns["f"](a=1) == 3
    with pytest.raises(tcd.TcdError, match="<tcd>:2:1"):
        shell.run_cell_magic("tcd", "", "missing")
