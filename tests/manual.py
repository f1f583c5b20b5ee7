"""The pages of the manual, and the files that they tell the reader to save."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# A block whose first line is a comment with a file's name.
FILE = re.compile(r"```\w+\n((?:#|//) (\w+\.\w+)\n.*?)```", re.S)


def save_files(folder):
    for page in PAGES:
        for text, name in FILE.findall(page.read_text()):
            (folder / name).write_text(text)
    return folder
