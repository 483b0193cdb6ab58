"""The manual's links lead somewhere, and the files of its walk-through are ones that the trainer takes."""

import re


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors_of(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    """Each relative link, as its file and its anchor."""
    for target in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def broken_links(page):
    return [
        f"{page.name}: {file.name}#{anchor}"
        for file, anchor in links_of(page)
        if not file.exists() or (anchor and anchor not in anchors_of(file))
    ]


def test_every_link_resolves(root):
    assert [link for page in [root / "README.md", *root.glob("docs/*.md")] for link in broken_links(page)] == []


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# A `b`, c\n```sh\n# Comment\n```\n[1](#a-b-c) [2](a.md#comment) [`3`](b.md) `f[4](x)`\n")
    assert broken_links(page) == ["a.md: a.md#comment", "a.md: b.md#"]


def test_the_readme_links_every_page(root):
    assert set(root.glob("docs/*.md")) - {file for file, _ in links_of(root / "README.md")} == set()


def test_the_walkthrough_plans_as_it_says(trainer, root, tmp_path):
    text = (root / "docs/walkthrough.md").read_text()
    files = re.findall(r"(?s)```json\n(.*?)```", text)
    for name, content in zip(["baseline", "idea", "study"], files, strict=True):
        (tmp_path / f"{name}.json").write_text(content)
    assert "6 runs" in trainer("study", "--config=study.json", "--dry-run", cwd=tmp_path).stdout
    budget = trainer("isoflop", "idea.json", "--reference=baseline.json", "--convention=executed", cwd=tmp_path)
    # Up to the FLOPs, which follow the kernels.
    assert budget.stdout.splitlines()[-1].partition("%")[0] in text
