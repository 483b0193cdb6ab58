"""`trainer study`: the plan, the runs, and going on after a stop."""

import json
import os
import re
import shutil
import signal
import subprocess

import pytest
from study_lab import STUDY, assert_refused_before_training, cells, planned, study, write_study
from test_eval import RECORDS
from training_lab import ENVIRONMENT, Run, needs_mpi, wait_until

RUNS = [f"{arm}/seed_{seed}" for seed in (0, 5) for arm in ("plain", "mixed")]
STEP = 524288


@pytest.mark.parametrize(
    ("name", "arms"),
    [
        (
            "web_2k",
            {
                "attention": (3456, 350e6),
                "kda_hybrid": (3328, 369e6),
                "kda_linsimp_web": (3392, 362e6),
                "attention_linsimp": (3520, 350e6),
                "attention_winsimp": (3520, 306e6),
            },
        ),
        ("web_2k_equal_tokens", {"kda_hybrid": (3328, 350e6), "kda_linsimp_web": (3392, 350e6)}),
        ("math_2k", {"attention": (3456, 3e9), "kda_hybrid": (3328, 3e9), "kda_linsimp": (3520, 3e9)}),
        ("math_16k", {"kda_hybrid": (3328, 2.70e9), "kda_linsimp": (3520, 3.14e9)}),
    ],
)
def test_the_papers_studies_have_its_widths_and_tokens(trainer, tmp_path, name, arms):
    plan = planned(trainer("study", "--config", f"studies/{name}", "--dry-run", cwd=tmp_path).stdout)
    assert {arm: (width, steps) for arm, (width, _, steps) in plan.items()} == {
        arm: (width, tokens // STEP) for arm, (width, tokens) in arms.items()
    }
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["web_2k", "web_2k_equal_tokens", "math_2k", "math_16k"])
def test_the_papers_ladders_are_matched_and_cost_what_the_docs_say(trainer, root, name):
    output = trainer("study", "--config", f"studies/{name}_tuned", "--dry-run").stdout
    rows = [line.split() for line in output.split("\n\n")[1].splitlines()[1:]]
    assert all(abs(float(row[column].rstrip("%"))) < 1 for row in rows for column in (4, 8))
    costs = [f"{float(cost):.1e}".replace("+", "") for cost in re.search(r"Cost: (\S+) to (\S+)", output).groups()]
    assert re.search(f"`{name}_tuned` .* {costs[0]} to {costs[1]} ", (root / "docs/tuning.md").read_text())


@pytest.mark.parametrize("name", ["small", "recall", "recent_far", "tasks/recall", "tasks/mqar", "tasks/match3"])
def test_the_small_studies_match_parameters(trainer, name):
    counts = [arm[1] for arm in planned(trainer("study", "--config", f"studies/{name}", "--dry-run").stdout).values()]
    assert counts == pytest.approx([counts[0]] * len(counts), rel=0.02)


@pytest.mark.parametrize("convention", ["appendix", "executed"])
def test_budgets_are_those_of_isoflop(lab, isoflop, convention):
    layouts = ["kda_linsimp.json", "attention.json", "attention_winsimp.json"]
    write_study(lab, arms=layouts, reference="attention.json", width_multiple=64, convention=convention)
    plan = planned(study(lab, "--dry-run", settings={"train.tokens": "350M"}).stdout)
    flags = ["--reference=attention", "--tokens=350M", "--match-parameters", f"--convention={convention}", "--json"]
    arms = json.loads(isoflop(*layouts, *flags).stdout)["arms"]
    assert plan == {arm["name"]: (arm["ffn_width"], arm["parameters"], arm["steps"]) for arm in arms}
    assert plan["kda_linsimp"][0] == 3392


def test_an_arm_can_fix_its_tokens_and_width(lab):
    write_study(lab, budget="equal_tokens")
    assert planned(study(lab, "--dry-run").stdout)["mixed"][::2] == (22, 10)
    assert planned(study(lab, "--dry-run", settings={"match_parameters": False}).stdout)["mixed"][::2] == (37, 10)
    own = {"arms.mixed.train.tokens": 336, "arms.mixed.model.ffn_width": 9}
    assert planned(study(lab, "--dry-run", settings=own).stdout)["mixed"][::2] == (9, 3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"arms": []}, "a study needs 1 to 64"),
        ({"arms": ["lab", "lab.json"]}, "share the folder lab"),
        ({"arms": ["atention"]}, "nearest shipped one is attention.json"),
        ({"arms": {"a": {"config": "lab", "model": {"d_modl": 3}}}}, "under arms.a: unknown key model.d_modl"),
        ({"arms": {"a": {"confg": "lab"}}}, "arms.a.config"),
        ({"reference": "other"}, "one of the arms: plain, mixed"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"seeds": ["x"]}, "list of whole numbers"),
        ({"budget": "flops"}, "equal_flops, equal_tokens"),
        ({"train": {"seed": 3}}, '"seeds"'),
        ({"train": 3}, "must be an object"),
        ({"optimizer": {"lr": -1}}, "optimizer.lr is -1"),
        ({"arms": STUDY["arms"] | {"z": {"config": "lab", "data": {"train": "gone_*.bin"}}}}, "arm z: no file"),
        ({"eval": {}}, "need data.tokenizer"),
    ],
)
def test_a_bad_study_is_refused_before_anything_trains(lab, changes, words):
    assert_refused_before_training(lab, changes, words)


def test_a_study_and_a_config_are_not_mistaken_for_each_other(lab):
    write_study(lab)
    assert "`trainer study`" in lab.trainer("--config=plan.json", cwd=lab.folder, code=2).stderr
    assert "a study needs" in lab.trainer("study", "--config=lab.json", cwd=lab.folder, code=2).stderr
    shutil.copy(lab.folder / "plan.json", lab.folder / "study.json")
    assert "would be lost" in study(lab, "--out=.", code=2).stderr


def test_each_run_is_an_ordinary_run_and_the_report_has_them_all(lab):
    write_study(lab)
    result = study(lab)
    out = lab.folder / "runs" / "plan"
    lab.trainer("--config", out / "mixed/seed_5/config.json", "--out=alone", cwd=lab.folder, env=ENVIRONMENT)
    assert Run(out / "mixed/seed_5").bits == Run(lab.folder / "alone").bits
    losses = [Run(out / run).column("val_loss")[-1] for run in RUNS]
    assert len(set(losses)) == 4
    row = cells(out / "report.csv", "differences", "Val. loss")["mixed"]
    assert float(row["value"]) == pytest.approx((losses[1] - losses[0] + losses[3] - losses[2]) / 2)
    assert "has the lowest validation loss" in result.stdout


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_study_continues_without_repeating_a_finished_run(lab, stop):
    write_study(lab, train={"steps": 150, "checkpoint_every": 50, "val_every": 0})
    study(lab, "--out=whole")
    out = lab.folder / "cut"
    command = [*lab.trainer.command, "study", "--config=plan.json", "--out=cut"]
    with subprocess.Popen(command, cwd=lab.folder, env=os.environ | ENVIRONMENT, stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: Run(out / RUNS[1]).metrics)
        process.send_signal(stop)
    assert process.returncode == (0 if stop == signal.SIGTERM else -stop)
    assert not (out / "report.html").exists()
    finished = Run(out / RUNS[0]).files
    study(lab, "--out=cut")
    assert Run(out / RUNS[0]).files == finished
    for run in RUNS:
        assert Run(out / run).bits == Run(lab.folder / "whole" / run).bits


def test_a_study_can_grow_but_not_change(lab):
    write_study(lab, seeds=[0])
    assert "0 of 2 runs done" in study(lab, "--out=out", "--time-limit=0.001s").stderr
    study(lab, "--out=out")
    before = Run(lab.folder / "out").files
    changed = {"seeds": [7, 0], "optimizer.lr": 0.5}
    assert "optimizer.lr: was 0.003" in study(lab, "--out=out", settings=changed, code=2).stderr
    assert Run(lab.folder / "out").files == before
    study(lab, "--out=out", settings={"seeds": [7, 0]})
    assert cells(lab.folder / "out/report.csv", "results", "Val. loss")["plain"]["seeds"] == "2"


def test_seeds_added_later_join_their_arms_even_if_the_data_has_moved(lab):
    write_study(lab, seeds=[0])
    study(lab, "--out=out")
    assert "was 0.003" in study(lab, "--out=out", settings={"seeds": 1, "optimizer.lr": 0.5}, code=2).stderr
    study(lab, "--out=out", settings={"seeds": 1, "data.train": "./train_*.bin"})
    rows = cells(lab.folder / "out/report.csv", "results", "Val. loss")
    assert {name: row["seeds"] for name, row in rows.items()} == {"plain": "2", "mixed": "2"}
    assert "folder of one run" in study(lab, "--out=out/plain/seed_0", code=2).stderr


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=needs_mpi)])
def test_an_arm_that_diverges_does_not_stop_the_others(lab, ranks):
    write_study(lab)
    result = study(lab, "--out=out", settings={"arms.plain.optimizer.lr": 1e30}, ranks=ranks, code=1)
    assert result.stderr.count("missing from the report: plain with seed 0; plain with seed 5") == 1
    assert list(cells(lab.folder / "out/report.csv", "results", "Val. loss")) == ["mixed"]


def test_an_override_that_would_do_nothing_is_refused(trainer):
    error = trainer("study", "--config=studies/web_2k", "--set=train.steps=5", "--dry-run", code=2).stderr
    assert "set arms.NAME.train.steps" in error


def test_an_arm_with_the_references_model_keeps_its_width(lab):
    write_study(lab, arms={"a": {"config": "lab"}, "b": {"config": "lab", "optimizer": {"lr": 1}}}, width_multiple=64)
    plan = planned(study(lab, "--dry-run").stdout)
    assert plan["a"] == plan["b"]


def test_benchmarks_are_those_of_eval_and_are_scored_once(lab, little_run):
    for name, records in RECORDS.items():
        (lab.folder / f"{name}.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    data = {
        key: str(little_run.parent / "data" / file)
        for key, file in [("train", "t*.bin"), ("tokenizer", "tokenizer.model")]
    }
    changes = {"data": data | {"val": None}, "model": {"vocab_size": 320}, "eval": {"data": ".", "context": 64}}
    write_study(lab, seeds=0, **changes)
    study(lab, "--out=out")
    file = lab.folder / "out/mixed/seed_0/results.json"
    flags = ["--data=.", "--context=64", "--set=train.device=cpu", "--set=train.precision=fp32", "--json"]
    scores = json.loads(
        lab.trainer("eval", "--checkpoint=out/mixed/seed_0", *flags, cwd=lab.folder, env=ENVIRONMENT).stdout
    )
    assert json.loads(file.read_text()) == scores
    assert (
        float(cells(lab.folder / "out/report.csv", "results", "Mean acc.")["mixed"]["value"]) == scores["mean"]["acc"]
    )
    written = file.stat().st_mtime_ns
    study(lab, "--out=out")
    assert file.stat().st_mtime_ns == written
    study(lab, "--out=out", settings={"eval.tasks": ["piqa"]})
    assert list(json.loads(file.read_text())["results"]) == ["piqa"]
    (lab.folder / "piqa.jsonl").write_text((lab.folder / "piqa.jsonl").read_text().replace('"label": 1', '"label": 0'))
    assert "scored again" in study(lab, "--out=out", settings={"eval.tasks": ["piqa"]}).stderr
    file.write_text(json.dumps(scores))
    assert "scored on different" in lab.trainer("report", "out", cwd=lab.folder).stdout
    file.write_text("")
    assert "with a loss only: mixed" in lab.trainer("report", "out", cwd=lab.folder).stdout


@needs_mpi
def test_two_ranks_give_the_same_study(lab):
    write_study(lab, data={"task": {"pairs": 3, "keys": 4, "values": 4}})
    study(lab, "--out=alone")
    assert study(lab, "--out=ranks", ranks=2).stdout.count("lowest") == 1
    for measure in ("Val. loss", "Recall acc."):
        one, two = (cells(lab.folder / out / "report.csv", "results", measure) for out in ("alone", "ranks"))
        for arm in ("plain", "mixed"):
            assert float(two[arm]["value"]) == pytest.approx(float(one[arm]["value"]), abs=1e-5)
    assert study(lab, "--out=ranks", settings={"optimizer.lr": 0.5}, ranks=2, code=2).stderr.count("was 0.003") == 1


def test_the_sample_of_format_1_is_reported(trainer, root, tmp_path):
    shutil.copytree(root / "tests/formats/study_v1", tmp_path / "study")
    trainer("report", "study", cwd=tmp_path)
    page, index = (tmp_path / "report.html").read_text(), tmp_path / "study/study.json"
    index.write_text(json.dumps(json.loads(index.read_text())).replace('"format": ', '"format":'))
    trainer("report", "study", cwd=tmp_path)
    assert (tmp_path / "report.html").read_text() == page
    scores = json.loads((tmp_path / "study/only/seed_0/results.json").read_text())
    row = cells(tmp_path / "report.csv", "results", "Recall acc.")["only"]
    assert float(row["value"]) == scores["results"]["recall"]["acc"]
    for file in (tmp_path / "study/only/seed_0/results.json", tmp_path / "study/study.json"):
        file.write_text(file.read_text().replace('"version": 1', '"version": 99'))
        error = trainer("report", "study", cwd=tmp_path, code=2).stderr
        assert file.name in error
        assert "newer Facet" in error


def test_a_study_keeps_the_executed_counts_that_it_began_with(lab):
    write_study(lab, convention="executed", train={"steps": 100000})
    fresh = planned(study(lab, "--dry-run").stdout)
    index = lab.folder / "runs" / "plan" / "study.json"
    index.parent.mkdir(parents=True)
    first = {"format": "facet-study", "version": 1, "name": "plan", "reference": "plain", "convention": "executed"}
    index.write_text(json.dumps(first | {"seeds": [0, 5], "folders": ["plain", "mixed"]}))
    assert (
        planned(study(lab, "--dry-run").stdout)["mixed"][2] == 84944 < fresh["mixed"][2]
    )  # The first release plans 84,944.

    write_study(lab, convention="executed", seeds=[0])
    study(lab)
    assert "executed_counts" not in json.loads(index.read_text())
    study(lab, "--out", "new")
    assert json.loads((lab.folder / "new" / "study.json").read_text())["executed_counts"] == 2
