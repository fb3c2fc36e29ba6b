"""The manual's examples run, and its tables are complete.

The ``python`` blocks of a page, and the ``crowdia`` lines of its ``sh`` blocks, run in their order
in a folder that holds ``raw/`` and ``out/``. Blocks of other languages are not run.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from astropy.table import Table

import crowdia
from docs import make_settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def examples(text):
    """The language and the code of each. Python code keeps its line numbers."""
    for block in BLOCK.finditer(text):
        code = re.sub(f"(?m)^{block[1]}", "", block[3])
        if block[2] == "python":
            yield "python", "\n" * text.count("\n", 0, block.start(3)) + code
        elif block[2] == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            yield from (("sh", line) for line in lines if line.startswith("crowdia "))


def arguments(line):
    """The words after ``crowdia`` with patterns expanded, and any file that takes the output."""
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    words = list(lexer)[1:]
    words, target = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
    assert not {"|", "&&", ";", ">"} & set(words), f"{line}: put it in a bash block"
    patterns = ((word, re.search(r"[*?[]", word) and sorted(Path().glob(word))) for word in words)
    return [one for word, paths in patterns for one in paths or [word]], target


def test_examples_are_found():
    text = "```sh\nls\ncrowdia a \\\nb\n```\n```bash\ncrowdia c\n```\n  ```python\n  d\n  ```\n"
    assert list(examples(text)) == [("sh", "crowdia a  b"), ("python", "\n" * 9 + "d\n")]
    assert arguments("crowdia a 'b c' > d  # e") == (["a", "b c"], "d")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page.read_text("utf-8")))], ids=lambda p: p.name
)
def test_examples_run(page, small, reduced, command, tmp_path, monkeypatch):
    shutil.copytree(small / "raw", tmp_path / "raw")
    shutil.copytree(reduced.path, tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in examples(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            words, target = arguments(code)
            printed = command(*words).stdout
            if target:
                Path(target).write_text(printed, "utf-8")


def test_every_flag_and_column_is_explained(reduced):
    text = (ROOT / "docs/outputs.md").read_text("utf-8")
    flags = [*crowdia.Flag, *crowdia.PointFlag, *crowdia.SourceFlag]
    wanted = [f"| {flag.value} | `{flag.name}` |" for flag in flags]
    for path in (*reduced.path.rglob("*.ecsv"), reduced[None].path / "lightcurves.fits"):
        names = (re.sub("_R$", "_<filter>", name) for name in Table.read(path).colnames)
        wanted += [path.name, *(f"`{name}`" for name in names)]
    assert [words for words in wanted if words not in text] == []


def test_every_public_name_is_explained():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in crowdia.__all__ if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_page_of_settings_is_current():
    assert make_settings.PAGE.read_text("utf-8") == make_settings.page()


def test_links_and_the_settings_that_pages_name_exist():
    sections = dict(crowdia.Config())
    for page in PAGES:
        text = page.read_text("utf-8")
        for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
        for section, key in re.findall(rf"`({'|'.join(sections)})\.(?!fits|rs|py)(\w+)", text):
            assert hasattr(sections[section], key), f"{page.name}: {section}.{key}"
