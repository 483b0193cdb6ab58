"""The folder that `trainer prepare` writes: splits, limits, threads, resuming and what it will not replace."""

import fcntl
import subprocess
import time

import pytest
from data_support import Workspace, documents, encode, folder_bytes, jsonl, manifest, shard_tokens


@pytest.fixture
def work(trainer, tmp_path):
    return Workspace(trainer, tmp_path)


TEXTS = documents(200)


def test_validation_takes_whole_documents_and_training_never_repeats_them(work):
    source = work.write("a.jsonl", jsonl(TEXTS + TEXTS[:5]))
    work.prepare(source, "--shard-tokens", 100, val=len(encode(TEXTS[:2])) + 1)
    assert shard_tokens(work.out, "val") == encode(TEXTS[:3])
    train = encode(TEXTS[3:] + TEXTS[3:5])
    assert shard_tokens(work.out) == train
    written = manifest(work.out)
    assert (written["val"]["documents"], written["train"]["documents"]) == (3, 199)
    assert written["train"]["tokens"] == len(train) and written["skipped"]["validation_duplicates"] == 3
    assert {shard["tokens"] for shard in written["train"]["shards"][:-1]} == {100}
    assert max(shard["max_id"] for shard in written["train"]["shards"]) == max(train)


def test_automatic_validation(work):
    work.prepare(work.write("a.jsonl", jsonl(TEXTS)), val=None)
    assert 18 <= manifest(work.out)["val"]["documents"] <= 21
    assert shard_tokens(work.out, "val") + shard_tokens(work.out) == encode(TEXTS)
    single = work.write("a.txt", TEXTS[0])
    assert "no validation split" in work.prepare(single, "--overwrite", val=None).stderr
    assert shard_tokens(work.out) == encode(TEXTS[:1]) and not shard_tokens(work.out, "val")


def test_validation_may_not_take_everything(work):
    assert "--split paragraphs" in work.refusal(work.write("a.txt", TEXTS[0]), val=1)
    assert not work.out.exists()


def test_max_tokens_is_exact_and_what_follows_does_not_matter(work):
    source = work.write("a.jsonl", jsonl(TEXTS) + "bad\n")
    assert work.tokens(source, "--max-tokens", "1K", val=1) == encode(TEXTS[1:])[:1000]


@pytest.fixture(scope="module")
def many_batches():
    """Lines of JSON, ending with a repeat of the first document."""
    texts = [f"{copy} {text}" for copy in range(10) for text in documents(1000, words=100)]
    return jsonl([*texts, texts[0]], ensure_ascii=False)


def test_threads_do_not_change_the_output(work, many_batches):
    source = work.write("a.jsonl", many_batches)
    folders = []
    for threads in (1, 2, 5):
        work.prepare(source, "--threads", threads, "--shard-tokens", "700K", "--overwrite", val=5000)
        folders.append(folder_bytes(work.out))
    assert folders[0] == folders[1] == folders[2]


def test_the_lock_is_one_that_nfs_shares(work):
    """That is a lock on an ordinary file, and not on the folder."""
    source = work.write("a.jsonl", jsonl(TEXTS))
    work.out.mkdir()
    with (work.out / ".prepare.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another `trainer prepare`" in work.refusal(source)
        assert list(folder_bytes(work.out)) == [".prepare.lock"]
        assert (work.out / ".prepare.lock").stat().st_mode & 0o777 == 0o666  # Other users can wait on it too.
    work.prepare(source)
    assert ".prepare.lock" not in folder_bytes(work.out)


def test_a_killed_run_resumes_to_the_same_bytes(work, trainer, many_batches):
    options = ["-", "--threads", 1, "--shard-tokens", "100K"]
    work.prepare(*options, val=5000, input=many_batches)
    whole = folder_bytes(work.out)
    work.out = work.folder / "killed"
    command = [*trainer.command, *map(str, work.arguments(*options, val=5000))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdin.write(many_batches.encode())  # The pipe stays open, so the run cannot finish.
        process.stdin.flush()
        while not (work.out / "train_000002.bin").exists():
            assert process.poll() is None
            time.sleep(0.01)
        assert "another `trainer prepare`" in work.refusal(*options, val=5000, input="")
        process.kill()
    assert not manifest(work.out)["complete"]
    assert "changed input" in work.refusal(*options, val=5000, input=many_batches.replace("model", "other", 1))
    first = (work.out / "train_000000.bin").stat()
    assert "resuming" in work.prepare(*options, val=5000, input=many_batches).stderr
    assert folder_bytes(work.out) == whole and (work.out / "train_000000.bin").stat().st_mtime_ns == first.st_mtime_ns


@pytest.mark.parametrize("shard", [len(encode(TEXTS[:10])), 333])
def test_a_mended_record_resumes(work, shard):
    inputs = [work.write("a.jsonl", jsonl(["", *TEXTS[:50]])), work.write("b.jsonl", jsonl(["", *TEXTS[50:]]) + "{")]
    work.refusal(*inputs, "--shard-tokens", shard)
    work.write("b.jsonl", jsonl(["", *TEXTS[50:], "mended", ""]))
    assert "resuming" in work.prepare(*inputs, "--shard-tokens", shard).stderr
    resumed = folder_bytes(work.out)
    assert work.tokens(*inputs, "--shard-tokens", shard) == encode([*TEXTS, "mended"])
    assert folder_bytes(work.out) == resumed


def test_the_same_command_again_checks_and_repairs(work):
    source = work.write("a.jsonl", jsonl(TEXTS))
    work.prepare(source)
    whole = folder_bytes(work.out)
    assert "already prepared" in work.prepare(source).stderr
    work.write("out/train_000000.bin", whole["train_000000.bin"][:-2])
    assert "has changed" in work.prepare(source).stderr and folder_bytes(work.out) == whole


def test_old_data_outlives_a_replacement_that_fails(work):
    work.prepare(work.write("old.txt", "old"), "--shard-tokens", 2)
    before = folder_bytes(work.out)
    options = [work.write("new.jsonl", jsonl(TEXTS) + "{"), "--overwrite", "--shard-tokens"]
    for shard in ("1M", 400, 500):  # Before a shard is finished, after one, and then as another job.
        assert "new.jsonl" in work.refusal(*options, shard)
        assert {name: (work.out / name).read_bytes() for name in before} == before
    work.write("new.jsonl", jsonl(TEXTS))
    assert "resuming" in work.prepare(*options, 500).stderr
    replaced = folder_bytes(work.out)
    work.out = work.folder / "direct"
    work.prepare(*options, 500)
    assert folder_bytes(work.out) == replaced and shard_tokens(work.out) == encode(TEXTS)


@pytest.mark.parametrize("replacing", [False, True])
def test_overwrite_resumes_its_own_job_and_no_other(work, replacing):
    if replacing:
        work.prepare(work.write("old.txt", "old"))
    options, bad = ["--overwrite", "--shard-tokens", 500], work.write("bad.jsonl", jsonl(TEXTS) + "{")
    work.refusal(bad, *options)
    assert "resuming" in work.refusal(bad, *options)
    assert (work.out / ".replacement").exists() == replacing
    assert (".replacement holds an unfinished job" in work.refusal(bad)) == replacing
    assert "run this command again" in work.refusal("-", *options, input=jsonl(TEXTS[1:]))
    assert "input:200" in work.refusal("-", *options, input=jsonl(TEXTS[1:]) + "{")
    work.prepare(work.write("other.jsonl", jsonl(TEXTS[2:])), *options)
    assert shard_tokens(work.out) == encode(TEXTS[2:]) and not (work.out / ".replacement").exists()


def test_a_swap_that_was_cut_short_is_completed(work):
    command = [work.write("new.jsonl", jsonl(TEXTS)), "--overwrite", "--shard-tokens", 2000]
    work.prepare(*command)
    whole, draft = folder_bytes(work.out), work.out.rename(work.folder / "draft")
    work.prepare(work.write("old.jsonl", jsonl(TEXTS[1:])), "--shard-tokens", 500)
    for name in ("tokenizer.model", "train_000000.bin"):
        (draft / name).replace(work.out / name)
    draft.rename(work.out / ".replacement")
    log = work.prepare(*command).stderr
    assert "completed an interrupted" in log and "stays until" not in log
    assert folder_bytes(work.out) == whole


def test_a_damaged_draft_replaces_nothing(work):
    work.prepare(work.write("new.txt", "new"))
    draft, old = work.out.rename(work.folder / "draft"), work.write("old.txt", "old")
    work.prepare(old)
    (draft / "train_000000.bin").unlink()
    draft.rename(work.out / ".replacement")
    assert "already prepared" in work.prepare(old).stderr and shard_tokens(work.out) == encode(["old"])


def test_a_repair_that_fails_keeps_the_sound_shards(work):
    source = work.write("a.jsonl", jsonl(TEXTS[:3]) + "bad\n" + jsonl(TEXTS[3:]))
    work.prepare(source, "--skip-bad-records")
    (work.out / "tokenizer.model").unlink()
    before = folder_bytes(work.out)
    assert "a.jsonl:4" in work.refusal(source) and folder_bytes(work.out) == before


def test_a_folder_named_like_a_shard_stays(work):
    mine = work.write("out/val_old.bin/notes.txt", "mine")
    for text in ("old", "new"):
        work.prepare(work.write("a.txt", text), "--overwrite")
    assert mine.exists() and manifest(work.out)["complete"]


def test_other_data_is_replaced_only_on_request(work):
    source = work.write("a.jsonl", jsonl(TEXTS))
    work.prepare(source, "--shard-tokens", 500)
    work.write("out/notes.txt", "mine")
    before = folder_bytes(work.out)
    assert "other options" in work.refusal(source)
    assert "--overwrite" in work.refusal(work.write("b.txt", "b"), "--shard-tokens", 500)
    assert folder_bytes(work.out) == before
    assert work.tokens(source, tokenizer=work.out / "tokenizer.model") == encode(TEXTS)
    assert set(folder_bytes(work.out)) == {"manifest.json", "notes.txt", "tokenizer.model", "train_000000.bin"}
    (work.out / "manifest.json").unlink()
    assert "shards from elsewhere" in work.refusal(source)
