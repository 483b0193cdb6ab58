"""Runs `trainer eval`, then lm-evaluation-harness on the same model's export or original, both in fp32 on the CPU.

They take turns, task by task. Prints how far they differ and how long each took, and fails unless they agree.
"""

import argparse
import functools
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
TRAINER = str(Path(os.environ.get("FACET_BUILD_DIR", ROOT / "build")) / "bin" / "trainer")
# The harness's own definition of each task, and the split that it scores.
TASKS = {
    "arc_easy": ("arc/arc_easy.yaml", "test"),
    "arc_challenge": ("arc/arc_challenge.yaml", "test"),
    "boolq": ("super_glue/boolq/default.yaml", "validation"),
    "hellaswag": ("hellaswag/hellaswag.yaml", "validation"),
    "openbookqa": ("openbookqa/openbookqa.yaml", "test"),
    "piqa": ("piqa/piqa.yaml", "validation"),
    "winogrande": ("winogrande/default.yaml", "validation"),
    "lambada_openai": ("lambada/lambada_openai.yaml", "test"),
    "wikitext": ("wikitext/wikitext.yaml", "test"),
}
PERPLEXITY_TOLERANCE = 1e-3

Json = dict[str, Any]


def allowance(log_likelihood: float) -> float:
    return 1e-3 + 1e-5 * abs(log_likelihood)


def write_local_task(definitions: Path, data: Path, name: str, folder: Path) -> None:
    """The task as the harness defines it, with only the source of its records changed. JSON is YAML."""
    folder.mkdir()
    definition, split = TASKS[name]
    lines = (data / f"{name}.jsonl").exists()
    file = data.resolve() / f"{name}.{'jsonl' if lines else 'parquet'}"
    task: Json = {"include": str(definitions / definition), "task": name, "dataset_name": None}
    task |= {"dataset_path": "json" if lines else "parquet", "dataset_kwargs": {"data_files": {split: str(file)}}}
    task |= {"training_split": None, "validation_split": None, "test_split": split}
    (folder / f"{name}.yaml").write_text(json.dumps(task))


def original_tokenizer(folder: Path) -> Any:
    """Given only a tokenizer.json, transformers 5's AutoTokenizer may replace its rules for splitting a text with those
    of the model's tokenizer class. Facet follows the file, and so does this."""
    from transformers import AutoTokenizer, PreTrainedTokenizerFast

    return (AutoTokenizer if (folder / "tokenizer.model").exists() else PreTrainedTokenizerFast).from_pretrained(folder)


class Harness:
    """Loads its model when a task first needs it."""

    def __init__(self, work: Path, args: argparse.Namespace) -> None:
        self.work, self.args = work, args
        os.environ.update(HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1", HF_HOME=str(work / "cache"))
        os.environ.pop("HF_MODULES_CACHE", None)

    @functools.cached_property
    def model(self) -> Any:
        from lm_eval.models.huggingface import HFLM

        folder = self.args.original or self.work / "export"
        if not self.args.original:
            export = [TRAINER, "export", *model_options(self.args), f"--out={folder}", "--split-special-tokens"]
            subprocess.run(export, check=True)
        return HFLM(
            str(folder),
            tokenizer=original_tokenizer(folder) if self.args.original else None,
            trust_remote_code=not self.args.original,
            device="cpu",
            dtype="float32",
            batch_size=self.args.batch_size,
            max_length=self.args.context,
            add_bos_token=False if self.args.no_bos else None,
        )

    def run(self, name: str, limit: int | None) -> Json:
        """The time leaves out Python's imports, loading the model and the harness's bootstrap."""
        import lm_eval
        from lm_eval.evaluator import evaluate
        from lm_eval.tasks import TaskManager

        write_local_task(Path(lm_eval.__file__).parent / "tasks", self.args.data, name, self.work / name)
        manager, model = TaskManager(include_path=str(self.work / name), include_defaults=False), self.model
        start = time.perf_counter()
        report = evaluate(model, manager.load([name]), limit=limit, bootstrap_iters=0)
        seconds = time.perf_counter() - start
        samples = [
            {
                "scores": [r[0] if isinstance(r, tuple | list) else r for r in sample["filtered_resps"]],
                "lengths": [len(request[-1]) - 1 for request in sample["arguments"]],
            }
            for sample in sorted(report["samples"][name], key=lambda sample: sample["doc_id"])
        ]
        return {"seconds": seconds, "results": report["results"][name], "samples": samples}

    def answers(self, name: str, limit: int | None) -> tuple[Json, bool]:
        """Also whether they come from an earlier run."""
        args = self.args
        source = Path(args.original or args.checkpoint).resolve()
        settings = [str(source), str(args.data.resolve()), limit, args.context, args.no_bos, args.batch_size]
        file = (args.keep or self.work) / f"{name}.harness.json"
        if file.exists() and (kept := json.loads(file.read_text()))["settings"] == settings:
            return kept, True
        answers = self.run(name, limit) | {"settings": settings}
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(answers))
        return answers, False


def model_options(args: argparse.Namespace) -> list[str]:
    return ["--checkpoint", args.checkpoint, "--set=train.device=cpu", "--set=train.precision=fp32"]


def run_facet(name: str, limit: int | None, work: Path, args: argparse.Namespace) -> Json:
    """The time is the whole command's."""
    samples = work / f"{name}.samples"
    command = [TRAINER, "eval", *model_options(args), f"--data={args.data}", f"--tasks={name}", f"--samples={samples}"]
    command += [f"--limit={limit}"] * bool(limit) + [f"--context={args.context}"] * bool(args.context)
    start = time.perf_counter()
    output = subprocess.check_output([*command, "--json"] + ["--no-bos"] * args.no_bos)
    seconds = time.perf_counter() - start
    records = [json.loads(line) for line in samples.read_text().splitlines()]
    return {"seconds": seconds, "results": json.loads(output)["results"][name], "samples": records}


def is_tie(sample: Json, metric: str) -> bool:
    """Whether the two best choices are closer than the scores' own tolerance."""
    lengths = [length if metric == "acc_norm" else 1 for length in sample["lengths"]]
    ranked = sorted(((s / n, allowance(s) / n) for s, n in zip(sample["scores"], lengths, strict=True)), reverse=True)
    return len(ranked) > 1 and ranked[0][0] - ranked[1][0] <= ranked[0][1] + ranked[1][1]


def compare_task(name: str, ours: Json, theirs: Json) -> tuple[str, bool]:
    samples = theirs["samples"]
    shares = [
        abs(a - b) / allowance(b)
        for record, sample in zip(ours["samples"], samples, strict=True)
        for a, b in zip(record["log_likelihoods"], sample["scores"], strict=True)
    ]
    agree, cells = all(share <= 1 for share in shares), []
    for metric, value in ours["results"].items():
        if metric.endswith("_stderr"):
            continue
        other = theirs["results"][f"{metric},none"]
        if metric.startswith("acc"):
            ties = sum(is_tie(sample, metric) for sample in samples)
            agree &= round(abs(value - other) * len(samples)) <= ties
        else:
            agree &= math.isclose(value, other, rel_tol=PERPLEXITY_TOLERANCE)
        cells.append(f"{metric} {value:.6g} / {other:.6g}")
    chance = statistics.mean(1 / len(sample["scores"]) for sample in samples)
    row = [name, str(len(shares)), f"{max(shares):.3f}", "; ".join(cells), f"{chance:.3f}" if chance < 1 else ""]
    row += [f"{ours['seconds']:.1f} / {theirs['seconds']:.1f}", "yes" if agree else "NO"]
    return f"| {' | '.join(row)} |", agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", required=True)
    parser.add_argument("--original", type=Path, help="the transformers folder that it was imported from")
    parser.add_argument("--data", type=Path, default=Path("data/eval"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, metavar="TASK", help="by default, all that --data has")
    parser.add_argument("--limit", type=int, help="only the first records of each task")
    parser.add_argument("--pages", type=int, help="the limit for wikitext, if it is another")
    parser.add_argument("--context", type=int)
    parser.add_argument("--no-bos", action="store_true")
    parser.add_argument("--batch-size", type=int, default=16, help="the harness's")
    parser.add_argument("--keep", type=Path, help="a folder for the harness's answers, to reuse for the same paths")
    args = parser.parse_args()
    names = args.tasks or [n for n in TASKS if any((args.data / f"{n}.{e}").exists() for e in ("jsonl", "parquet"))]
    if not names:
        sys.exit(f"{args.data} has no TASK.jsonl or TASK.parquet; get them with scripts/download.sh eval")

    rows, our_seconds, their_seconds, any_kept = [], 0.0, 0.0, False
    with tempfile.TemporaryDirectory() as temporary:
        harness = Harness(Path(temporary), args)
        for name in names:
            limit = args.pages if name == "wikitext" and args.pages else args.limit
            ours = run_facet(name, limit, Path(temporary), args)
            theirs, kept = harness.answers(name, limit)
            rows.append(compare_task(name, ours, theirs))
            our_seconds += ours["seconds"]
            their_seconds += theirs["seconds"]
            any_kept |= kept

    print("| Task | Requests | Largest difference, as a share of its tolerance | Facet / harness ", end="")
    print("| Chance | Seconds | Agree |\n|---|---|---|---|---|---|---|")
    print("\n".join(row for row, _ in rows))
    times = f"Facet {our_seconds:.1f} s; lm-eval {version('lm_eval')} {their_seconds:.1f} s"
    print(f"\n{times}: {their_seconds / our_seconds:.2f}×{', with times kept from an earlier run' * any_kept}")
    if not all(agree for _, agree in rows):
        sys.exit("Facet and the harness disagree")


if __name__ == "__main__":
    main()
