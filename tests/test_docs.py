"""Each page's `python` and `sh` examples run, in their order, in one folder."""

import re
import shlex
from pathlib import Path

import pytest

import experiments
import reconstruction
import simulator
from simulator import Setup

from helpers import tmdbench

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(python|sh)\n", text_of(page))]
)
def test_the_examples_run(page, in_tmp):
    names = {"__name__": "example"}
    for language, code in re.findall(
        r"```(python|sh|toml|csv)\n(.*?)```", text_of(page), re.DOTALL
    ):
        if language == "python":
            exec(code, names)
        elif language in ("toml", "csv"):  # its first line is a comment that names it
            (in_tmp / code.split()[1]).write_text(code, encoding="utf-8")
        else:
            for line in code.replace("\\\n", " ").splitlines():
                command, *arguments = shlex.split(line, comments=True)
                outcome = tmdbench("", *arguments)
                assert (command, outcome.status) == ("tmdbench", 0), outcome.err


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text_of(page)):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_examples_import_only_the_door():
    inner = r"(?m)^(from|import) (reconstruction|simulator|experiments|tmdbench\.)|^from tmdbench"
    assert [page for page in PAGES if re.search(inner, text_of(page))] == []


def test_every_key_and_every_public_name_is_documented():
    for key in Setup.keys_known():
        assert re.search(rf"\b{key.rpartition('.')[2]} = ", text_of("simulate")), key
    for package in (reconstruction, simulator, experiments):
        for name in package.__all__:
            assert getattr(package, name) is not None
            assert re.search(rf"`{name}\b", text_of("api")), name
