"""Writes the prose in this Python's standard library into FOLDER: the quickstart's text where there is no manual."""

import ast
import contextlib
import io
import sys
import sysconfig
import tokenize
from pathlib import Path
from pydoc_data.topics import topics

SKIPPED = {"site-packages", "dist-packages", "encodings", "test", "tests", "idle_test"}
DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


def prose_of(source: str) -> str:
    """A module's docstrings and comments, in their order."""
    nodes = [node for node in ast.walk(ast.parse(source)) if isinstance(node, DOCUMENTED)]
    parts = [(node.body[0].lineno, f"\n{text}\n") for node in nodes if (text := ast.get_docstring(node))]
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    parts += [(token.start[0], token.string.lstrip("# ")) for token in tokens if token.type == tokenize.COMMENT]
    return "\n".join(text for _, text in sorted(parts)).strip()


def documents() -> dict[str, str]:
    texts = {f"reference.{name}": text for name, text in topics.items()}  # As help() shows it.
    library = Path(sysconfig.get_path("stdlib"))
    for entry in library.iterdir():
        if entry.name in SKIPPED:
            continue
        for path in [entry] if entry.suffix == ".py" else entry.rglob("*.py"):
            parts = path.relative_to(library).with_suffix("").parts
            if SKIPPED.isdisjoint(parts):
                with contextlib.suppress(OSError, SyntaxError, ValueError):
                    texts[".".join(parts)] = prose_of(path.read_text(encoding="utf-8"))
    return {name: text for name, text in texts.items() if text}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in documents().items():
        (folder / f"{name}.txt").write_text(text + "\n", encoding="utf-8", errors="replace")
