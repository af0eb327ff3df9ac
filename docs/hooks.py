"""What the site adds to these pages, as hooks for MkDocs. Run as a script, it rewrites api.md from the docstrings."""

import importlib
import inspect
import re
from collections.abc import Iterator
from html import unescape
from pathlib import Path
from typing import Any

import ndtorch as nd

ROOT = Path(__file__).parents[1]
MODULES = ["ndtorch", *(f"ndtorch.{name}" for name in nd._FRONTS)]
PLUMBING = ("title", "extra_repr", "right_inverse", "set_fit_request")  # for files, torch and scikit-learn to call
PREFACE = """# API reference

These names are public, and later releases keep them working. Anything that begins with an underscore is private. Bad
values raise `ValueError`, and bad types `TypeError`.
"""


def _public(module: str) -> Iterator[tuple[str, Any]]:
    loaded = importlib.import_module(module)
    return (
        (name, getattr(loaded, name)) for name in sorted(loaded.__all__, key=lambda name: (name[0].isupper(), name))
    )


def _attributes(kind: type) -> list[str]:
    """Those that its docstring lists."""
    section = re.search(r"^Attributes\n-+\n(.*?)(?=\n\n|\Z)", inspect.getdoc(kind) or "", re.DOTALL | re.MULTILINE)
    lines = section[1].splitlines() if section else []
    return [name for line in lines if not line.startswith(" ") for name in line.partition(" : ")[0].split(", ")]


def _row(name: str, thing: Any) -> str:
    summary = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split()).replace("|", "\\|")
    if inspect.isclass(thing):
        found = dict.fromkeys([*_attributes(thing), *vars(thing).get("__annotations__", {}), *vars(thing)])
        members = [each for each in found if not each.startswith("_") and each not in PLUMBING]
    else:
        members = list(inspect.signature(thing).parameters)
    return f"| `{name}` | {summary} | {', '.join(f'`{each}`' for each in members)} |"


def index_of_names() -> str:
    """For those who read the repository, and not the site."""
    parts = [PREFACE, "`python docs/hooks.py` writes this page. The site and `help()` have the docstrings in full.\n"]
    for module in MODULES:
        rows = "\n".join(_row(*each) for each in _public(module))
        parts.append(f"## `{module}`\n\n| Name | Purpose | Arguments or members |\n|---|---|---|\n{rows}\n")
    return "\n".join(parts)


def on_files(files: Any, config: Any) -> Any:
    """The README is the home page, and the files that pages link to are served too."""
    from mkdocs.structure.files import File

    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text().replace("](docs/", "](")))
    for path in [*(ROOT / "examples").glob("*.py"), ROOT / "LICENSE", ROOT / "CITATION.cff"]:
        files.append(File.generated(config, f"{path.relative_to(ROOT).as_posix()}.txt", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        sections = (
            f"## {module}\n\n" + "\n\n".join(f"::: {module}.{name}" for name, _ in _public(module))
            for module in MODULES
        )
        return "\n\n".join([PREFACE, *sections])
    return re.sub(r"\]\((?:\.\./)?(examples/\w+\.py|LICENSE|CITATION\.cff)\)", r"](\1.txt)", markdown)


def on_page_content(html: str, **_: Any) -> str:
    """Formulas become MathML, which browsers typeset with no script and no network."""
    from latex2mathml.converter import convert

    def typeset(found: re.Match[str]) -> str:
        return convert(unescape(found[2]), display="inline" if found[1] == "span" else "block")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, html, flags=re.DOTALL)


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(index_of_names())
