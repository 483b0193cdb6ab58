"""What a message advises can be done: the flag is on that command, the key exists, and the action is allowed."""

import json
import re
import shlex
import shutil

import pytest
from data_support import TOKENIZER
from training_lab import sets

FLAG = r"(?<![\w-])--[a-z][a-z-]*[a-z]"
INFERENCE = ["eval", "generate", "export"]
LOADER = ["shard", "shard_formats", "token_stream", "validation", "sampler", "manifest", "document_token"]
# The commands that can print a file's messages. A later pattern takes a file from an earlier one. "" is training.
COMMANDS_OF_FILES = {
    "src/train/*.cpp": [""],
    "src/train/bench.cpp": ["bench"],
    "src/train/checkpoint.cpp": ["", *INFERENCE],
    "src/config/**/*.cpp": ["", *INFERENCE],
    "src/dist/**/*.*": ["", "eval", "bench", "study"],
    "src/infer/*.cpp": ["eval"],
    "src/infer/runner.cpp": ["eval", "generate"],
    "src/infer/trained_model.cpp": INFERENCE,
    "src/infer/generate.cpp": ["generate"],
    "src/infer/export.cpp": ["export"],
    "src/infer/import.cpp": ["import"],
    "src/convert/*.cpp": ["", "import"],
    "src/convert/exported_model.cpp": ["export"],
    "src/data/tokenizer/*.cpp": ["", *INFERENCE],
    "src/data/tokenizer/training.cpp": ["prepare"],
    "src/data/tokenizer/sentencepiece_json.cpp": ["export"],
    "tools/trainer/train.cpp": [""],
    **{f"src/data/{name}.cpp": ["", "eval"] for name in LOADER},
    **{f"tools/trainer/{name}.cpp": [name] for name in INFERENCE},
}
# After one of these, and until the line or the sentence ends, a flag is another program's.
OTHER_PROGRAMS = r"srun|Megatron's|\{\} eval|\{\} \{\}(?= --tokens)"


def messages_in(source):
    """Each run of adjacent string literals, joined."""
    code = re.sub(r"""(?m)R"\(.*?\)"|^\s*(//|#include).*$|'\\?.'""", "", source)
    literal = r'"((?:[^"\\\n]|\\.)*)"'
    return ["".join(re.findall(literal, run[0])) for run in re.finditer(rf"(?:{literal}\s*)+", code)]


def missing_flags(message, command, flags_of):
    """The flags that the command which they are advised for does not have."""
    missing, current = [], command
    for token in re.finditer(
        rf"trainer (?P<named>[a-z]+)|(?P<other>{OTHER_PROGRAMS})|(?P<flag>{FLAG})|\\n|\. ", message
    ):
        if not token["flag"]:
            current = None if token["other"] else token["named"] if token["named"] in flags_of else command
        elif current is not None and token["flag"] not in flags_of[current]:
            missing.append(token["flag"])
    return missing


@pytest.fixture(scope="module")
def flags_of(trainer):
    commands = ["", *INFERENCE, "import", "bench", "study", "prepare", "inspect", "selftest"]
    helps = {command: trainer(*command.split(), "--help").stdout for command in commands}
    return {command: set(re.findall(rf"(?m)^ {{2,10}}(?:-\w, *)?({FLAG})", text)) for command, text in helps.items()}


@pytest.fixture(scope="module")
def messages(root):
    files = {file: commands for pattern, commands in COMMANDS_OF_FILES.items() for file in root.glob(pattern)}
    return [
        (text, command) for file, some in files.items() for text in messages_in(file.read_text()) for command in some
    ]


def test_every_flag_in_a_message_is_on_its_command(messages, flags_of):
    assert sum("--" in text for text, _ in messages) > 50
    assert not [(command, text) for text, command in messages if missing_flags(text, command, flags_of)]
    (planted,) = messages_in('throw InputError("run `trainer prepare --out x`. Or " "give --encoding, or --limit");')
    assert missing_flags(planted, "eval", flags_of) == ["--encoding"]


def test_every_key_in_a_message_exists(messages, lab):
    config = json.loads((lab.train("run", {"train.steps": 1}).path / "config.json").read_text())
    known = {f"{name}.{key}" for name, section in config.items() if isinstance(section, dict) for key in section}
    pattern = r"(?<![\w./])(?:data|train|optimizer|schedule)\.[a-z_]+"
    named = {key for text, _ in messages for key in re.findall(pattern, text)}
    assert named - known <= {"train.tokens", "data.mix", "optimizer.safetensors"}
    assert len(named) > 15


def advised_flags(message):
    words = shlex.split(message.splitlines()[-1].replace("other's", ""))
    return [word for at, flag in enumerate(words) if flag in ("--set", "--branch-from") for word in words[at : at + 2]]


@pytest.mark.parametrize(
    ("step", "change"),
    [
        (1, {"optimizer.lr": 1e-3}),
        (8, {"optimizer.lr": 1e-3}),
        (10, {"optimizer.lr": 1e-3}),
        (4, {"optimizer.lr": 1e-2}),
        (4, {"data.train": "train_1.bin"}),
        (4, {"optimizer.lr": 1e-3, "train.steps": 12}),
        (4, {"schedule.shape": "sqrt"}),
        (8, {"train.steps": 12}),
        (10, {"train.steps": 12}),
    ],
    ids=str,
)
def test_a_refused_resume_names_a_way_on_that_works(lab, step, change):
    lab.train("run", None, "--stop-after", step)
    message = lab.refusal("run", change)
    flags = advised_flags(message)
    assert flags and "a new --out" in message
    assert lab.train("other", change, *flags).checkpoints[-1] == change.get("train.steps", 10)


def test_after_a_blow_up_a_branch_takes_a_lower_rate_and_records_its_parent(lab):
    # Attention survives the first updates at this rate, so that there are two checkpoints.
    settings = {"model.layout": ["attention"], "optimizer.lr": 3e3}
    settings |= {"train.checkpoint_every": 1, "train.keep_checkpoints": 2}
    run = lab.train("run", settings, code=1)
    earlier, failed = map(run.checkpoint, run.checkpoints)
    flags = advised_flags(run.result.stderr)
    assert (lab.folder / flags[1]).samefile(earlier)
    assert "non-finite" in lab.train("still_too_high", settings, *flags, code=1).result.stderr
    hopeless = lab.train("hopeless", settings | {"optimizer.lr": 1e-4}, "--branch-from", failed, code=1)
    assert "branch from an earlier checkpoint" in hopeless.result.stderr
    alone = lab.train("alone", settings | {"train.keep_checkpoints": 1}, code=1)
    assert advised_flags(alone.result.stderr) == ["--set", "optimizer.lr=1e+03"]

    trunk = lab.train("trunk", None, "--stop-after", 4)
    lab.train("branch", {"optimizer.lr": 1e-3}, "--branch-from", "trunk", "--stop-after", 5)
    branch = lab.train("branch", {"optimizer.lr": 1e-3})
    assert branch.column("lr")[3:5] == [3e-3, 1e-3]
    assert branch.column("loss")[4] == lab.train("whole").column("loss")[4]
    record = json.loads((branch.path / "branch.json").read_text())
    assert (record["parent"], record["step"]) == (str(trunk.checkpoint(4).resolve()), 4)
    assert record["changes"] == {"optimizer.lr": {"was": "0.003", "now": "0.001"}}
    assert record["parent"] in lab.trainer("inspect", branch.path).stdout


def test_eval_takes_a_label_written_as_a_float_and_advises_only_its_own_flags(trainer, little_run, tmp_path, flags_of):
    def evaluate(label, goal="The quick", code=0):
        record = {"goal": goal, "sol1": "far", "sol2": "brown fox", "label": label}
        (tmp_path / "piqa.jsonl").write_bytes(json.dumps(record, ensure_ascii=False).encode("cp1252"))
        flags = "--data", tmp_path, "--tasks=piqa", "--json", *sets({"train.device": "cpu"})
        return trainer("eval", "--checkpoint", little_run, *flags, code=code)

    assert evaluate(1.0).stdout == evaluate(1).stdout != evaluate(0.0).stdout
    assert "must be one of 0, 1" in evaluate(0.5, code=2).stderr
    assert not missing_flags(evaluate(1, "café", code=2).stderr, "eval", flags_of)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"words", "not a SentencePiece model"),
        (b'{"model": {"type": "WordPiece"}}', "words.model"),
        (TOKENIZER.read_bytes(), "but model.vocab_size is 67"),
    ],
    ids=["no tokenizer", "another kind", "too large"],
)
def test_a_tokenizer_that_would_fail_after_training_is_refused_before(lab, content, words):
    (lab.folder / "words.model").write_bytes(content)
    assert words in lab.refusal("run", {"data.tokenizer": "words.model"})
    assert not (lab.folder / "run").exists()


def test_an_older_checkpoints_unusable_tokenizer_can_be_replaced(lab):
    shutil.copy(TOKENIZER, lab.folder / "good.model")
    settings = {"model.vocab_size": 1024, "data.tokenizer": "good.model"}
    run = lab.train("run", settings | {"data.tokenizer": None}, "--stop-after", 2)
    assert "data.tokenizer: was absent" in lab.refusal("run", settings)
    (run.checkpoint() / "tokenizer.model").write_bytes(b"words")
    lab.trainer("export", "--checkpoint=run", "--tokenizer=good.model", "--out=hf", cwd=lab.folder)
    assert (lab.train("run", settings).checkpoint() / "tokenizer.model").read_bytes() == TOKENIZER.read_bytes()
