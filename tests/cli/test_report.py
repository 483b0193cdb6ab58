"""`trainer report`, on made-up runs whose right answers are known."""

import json
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats
from study_lab import cells, make_run, read_csv
from training_lab import learnable_tokens, write_shard

BROWSER = shutil.which("chromium-headless-shell") or shutil.which("chromium")
NAMES = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror="document.title=1"></title></svg><b>&amp;',
    "=1+2",
    ' +SUM(A1),"x"',
    "@a|b *c* [d](e) {} naïve",
    "-2",
]


def report(trainer, folder, *inputs, code=0):
    return trainer("report", *(inputs or ["runs"]), cwd=folder, code=code)


def make_layouts(folder, losses):
    for index, (name, by_seed) in enumerate(losses.items()):
        for seed, loss in by_seed.items():
            make_run(folder / "runs" / f"{index}_{seed}", name, seed, loss)


@pytest.mark.parametrize("seeds", [2, 3, 4, 5, 12])
def test_intervals_are_students(trainer, tmp_path, seeds):
    a, b = np.random.default_rng(seeds).normal(3, 0.1, (2, seeds))
    make_layouts(tmp_path, {"a": dict(enumerate(a)), "b": dict(enumerate(b))})
    report(trainer, tmp_path)
    for table, values in (("results", b), ("differences", b - a)):
        row = cells(tmp_path / "report.csv", table, "Val. loss")["b"]
        expected = [values.mean(), *stats.ttest_1samp(values, 0).confidence_interval(0.95)]
        assert [float(row[key]) for key in ("value", "low", "high")] == pytest.approx(expected, rel=1e-9)


def test_differences_are_paired_by_seed_and_noise_is_named(trainer, tmp_path):
    losses = {
        "base": {0: 3.0, 1: 4.0, 2: 5.0},
        "steady": {2: 4.90, 0: 2.91, 1: 3.89},  # Far inside the spread of either, but ahead at every seed.
        "noisy": {0: 3.5, 1: 3.6, 2: 5.1},
        "behind": {1: 4.50, 2: 5.51, 9: 3.0},
        "single": {2: 6.0},
    }
    make_layouts(tmp_path, losses)
    summary = report(trainer, tmp_path).stdout
    rows = cells(tmp_path / "report.csv", "differences", "Val. loss")
    assert {name: (row["against"], row["seeds"], row["verdict"]) for name, row in rows.items()} == {
        "steady": ("base", "3", "better"),
        "noisy": ("base", "3", "within noise"),
        "behind": ("base", "2", "worse"),
        "single": ("base", "1", "one seed"),
    }
    for text in (summary, (tmp_path / "report.html").read_text(), (tmp_path / "report.md").read_text()):
        assert "steady has the lowest validation loss: 3.9000" in text
        assert "Its lead over noisy is within the noise." in text
    assert "| steady | -0.1000 ± 0.0248 (better) |" in (tmp_path / "report.md").read_text()
    assert cells(tmp_path / "report.csv", "budgets", "Time")["base"]["value"] == "20"
    report(trainer, tmp_path, "runs", "--reference=steady")
    assert cells(tmp_path / "report.csv", "differences", "Val. loss")["base"]["verdict"] == "worse"


def piqa_scores(right):
    results, mean = {"piqa": {"acc": right / 200, "acc_stderr": 0.03}}, {"acc": right / 200 / 7, "acc_stderr": 0.01}
    return {"results": results, "records": {"piqa": 200}, "mean": mean}


def recall_scores(right):
    bins = [{"nearest": n, "farthest": n, "answers": 100, "correct": 50} for n in (1, 2)]
    results = {"recall": {"acc": right / 200, "acc_stderr": 0.03}}
    return {"results": results, "records": {"recall": 25}, "by_distance": bins}


@pytest.mark.parametrize(
    ("scores_of", "table", "column", "answer"),
    [
        (piqa_scores, "task_differences", "PIQA", 1 / 200),
        (piqa_scores, "differences", "Mean acc.", 1 / 200 / 7),
        (recall_scores, "differences", "Recall acc.", 1 / 200),
    ],
)
def test_one_answer_at_both_seeds_is_within_noise(trainer, tmp_path, scores_of, table, column, answer):
    settings = {"checkpoint": "", "step": 10, "context": 8, "limit": None, "precision": "fp32", "bos": True}
    for name, lead in (("a", 0), ("b", 1), ("c", 10)):
        for seed in (0, 1):
            scores = {"version": 1, "settings": settings} | scores_of(100 + 7 * seed + lead)
            (make_run(tmp_path / f"runs/{name}{seed}", name, seed, 3.0) / "results.json").write_text(json.dumps(scores))
    report(trainer, tmp_path)
    rows = cells(tmp_path / "report.csv", table, column)
    assert {name: row["verdict"] for name, row in rows.items()} == {"b": "within noise", "c": "better"}
    assert float(rows["b"]["high"]) == pytest.approx((1 + stats.t.ppf(0.975, 1) / 12**0.5) * answer)


def test_unlike_and_unfinished_runs_are_not_averaged(trainer, tmp_path):
    make_run(tmp_path / "runs/a", "same", 0, 3.0)
    make_run(tmp_path / "runs/b", "same", 1, 2.0, vocab_size=99)
    metrics = make_run(tmp_path / "runs/c", "same", 2, 1.0, steps=6) / "metrics.jsonl"
    metrics.write_text(metrics.read_text() + '{"step": 7, "tok')
    summary = report(trainer, tmp_path, "runs", "runs/a").stdout
    rows = cells(tmp_path / "report.csv", "results", "Val. loss")
    assert {name: row["value"] for name, row in rows.items()} == {"same (runs/a)": "3", "same (runs/b)": "2"}
    assert "seed 2 (step 6 of 10)" in summary
    assert "differ in model.vocab_size" in summary
    assert "tokens equal and parameters equal" in summary
    assert "not a comparison at equal FLOPs" in summary


def test_runs_are_grouped_by_what_they_computed(lab):
    lab.train("runs/a")
    shutil.copy(lab.folder / "val_0.bin", lab.folder / "moved.bin")
    lab.train("runs/b", {"train.seed": 1, "data.val": "moved.bin", "model.attention.heads": 3})
    assert "differ" not in report(lab.trainer, lab.folder).stdout
    assert cells(lab.folder / "report.csv", "results", "Val. loss")["lab"]["seeds"] == "2"

    write_shard(lab.folder / "val_0.bin", learnable_tokens(200, 9))
    lab.train("runs/c", {"train.seed": 2})
    assert "differ in data.val," in report(lab.trainer, lab.folder).stdout
    assert list(cells(lab.folder / "report.csv", "results", "Val. loss")) == ["lab (runs/a)", "lab (runs/c)"]


def test_a_released_run_and_a_new_one_are_one_layout(lab, root):
    shutil.copytree(root / "tests/formats/run_v1", lab.folder / "runs/old")
    write_shard(lab.folder / "sample.bin", [i * i % 7 for i in range(64)])
    shutil.copytree(lab.folder / "runs/old", lab.folder / "resumed")
    lab.trainer("--config=runs/old/config.json", "--out=resumed", cwd=lab.folder)
    shutil.copy(lab.folder / "resumed/metrics.jsonl", lab.folder / "runs/old")
    lab.trainer("--config=runs/old/config.json", "--set=train.seed=1", "--out=runs/new", cwd=lab.folder)
    result = report(lab.trainer, lab.folder)
    assert "differ" not in result.stdout
    assert "warning" not in result.stderr
    assert cells(lab.folder / "report.csv", "results", "Val. loss")["sample"]["seeds"] == "2"


def test_a_run_without_a_step_is_reported(trainer, tmp_path):
    make_run(tmp_path / "runs", "new", 0, 3.0, steps=0)
    assert "nothing to rank" in report(trainer, tmp_path).stdout
    assert "nan" not in (tmp_path / "report.html").read_text()


def test_a_broken_study_file_beside_the_runs_only_warns(trainer, tmp_path):
    make_run(tmp_path / "runs/a", "a", 0, 3.0)
    (tmp_path / "runs/study.json").write_text('{"arms": {')
    assert "study.json is not valid JSON" in report(trainer, tmp_path).stderr
    assert cells(tmp_path / "report.csv", "results", "Val. loss")["a"]["value"] == "3"


def test_bad_input_is_named_and_nothing_is_lost(trainer, tmp_path):
    assert "no run in runs" in report(trainer, tmp_path, code=2).stderr
    run = make_run(tmp_path / "runs", "a", 0, 3.0)
    assert "choose one of a" in report(trainer, tmp_path, "runs", "--reference=b", code=2).stderr
    assert "ends in .html" in report(trainer, tmp_path, "runs", "--out=a.csv", code=2).stderr
    (tmp_path / "notes.md").write_text("mine")
    assert "notes.md exists" in report(trainer, tmp_path, "runs", "--out=notes.html", code=2).stderr
    assert (tmp_path / "notes.md").read_text() == "mine"
    (run / "results.json").write_text("{}")
    assert "results.json is not" in report(trainer, tmp_path, code=2).stderr
    (run / "metrics.jsonl").write_text('\n{"step": "x"}\n')
    assert "metrics.jsonl, line 2" in report(trainer, tmp_path, code=2).stderr
    assert not list(tmp_path.glob("*.html"))


@pytest.fixture(scope="module")
def odd_report(trainer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    make_layouts(folder, {name: {0: 3 + i, 1: 3.5 + i * 1.1} for i, name in enumerate(NAMES)})
    report(trainer, folder)
    return folder


def test_names_stay_text_in_csv_and_markdown(odd_report):
    assert list(cells(odd_report / "report.csv", "results", "Val. loss")) == NAMES[:2] + [f"'{n}" for n in NAMES[2:]]
    assert not any(
        row[key].lstrip()[:1] in list("=+-@")
        for row in read_csv(odd_report / "report.csv")
        for key in ("layout", "against")
    )
    markdown = (odd_report / "report.md").read_text()
    assert r"| \@a\|b \*c\* \[d\](e) {} naïve |" in markdown
    assert "<script" not in markdown.replace(r"\<", "")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_chromium_shows_names_as_text_and_the_page_needs_nothing(odd_report):
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--no-proxy-server"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={odd_report / 'profile'}"]
    command = [BROWSER, *flags, "--dump-dom", (odd_report / "report.html").as_uri()]
    page = Page(subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout)
    assert "Runs" in page.texts
    assert all(page.texts.count(name) >= 5 for name in NAMES)
    assert not {tag for tag, _ in page.tags} & {"script", "img", "link", "iframe", "a"}
    assert not any(key in ("src", "href") or key.startswith("on") for _, attrs in page.tags for key in attrs)
    labels = [attrs.get("aria-label") for _, attrs in page.tags]
    assert all(f"Validation loss against {x}" in labels for x in ("Tokens", "FLOPs", "Seconds of training"))
