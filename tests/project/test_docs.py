"""The manual's examples run and print what it says, and its links lead somewhere."""

import re

import pytest
from manual import PAGES, ROOT, save_files

EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@by_name([page for page in PAGES if EXAMPLE.search(page.read_text())])
def test_examples(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(save_files(tmp_path))
    names = {}
    for code, printed in EXAMPLE.findall(page.read_text()):
        exec(code, names)
        assert printed in capfd.readouterr().out


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@by_name(PAGES)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_method_page_names_code_that_exists():
    page = ROOT / "docs" / "method.md"
    pointers = re.findall(r"\[`([\w.]+)`\]\((\.\./[^)]*\.py)\)", page.read_text())
    assert len(pointers) > 15
    for name, path in pointers:
        source = (page.parent / path).read_text()
        assert re.search(rf"(def|class) {name.split('.')[-1]}\b", source), name
