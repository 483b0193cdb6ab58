"""A run's event files, through TensorBoard's own reader."""

import shutil

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

TAGS = {"train/loss": "loss", "train/lr": "lr", "train/grad_norm": "grad_norm", "val/loss": "val_loss"}


def scalars(run):
    events = EventAccumulator(str(run.path / "tensorboard")).Reload()
    return {tag: [(event.step, event.value) for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def assert_events_match_metrics(run):
    found = scalars(run)
    for tag, key in TAGS.items():
        assert found[tag] == [(line["step"], np.float32(line[key])) for line in run.metrics if key in line]
    assert [step for step, _ in found["temperature/layer_1"]] == list(range(1, 11))


@pytest.mark.parametrize(("gate", "bias"), [("head", "gamma"), ("channel", "gate_proj.bias")])
def test_events_hold_the_metrics_and_each_linsimp_layers_temperature_and_gate(lab, gate, bias):
    run = lab.train("run", {"model.n_layers": 4, "model.linsimp.heads": 2, "model.linsimp.gate": gate})
    assert_events_match_metrics(run)
    found, weights = scalars(run), run.weights()
    assert {tag for tag in found if tag.startswith("gate/")} == {"gate/layer_1", "gate/layer_3"}
    for layer in (1, 3):
        tau, logits = (weights[f"model.layers.{layer}.mixer.{name}"] for name in ("tau", bias))
        for name, values in (("temperature", tau), ("gate", 1 / (1 + np.exp(-logits)))):
            assert found[f"{name}/layer_{layer}"][-1][1] == pytest.approx(values.mean())
            assert found[f"{name}_by_head/layer_{layer}/head_1"][-1][1] == pytest.approx(
                values.reshape(2, -1)[1].mean()
            )


@pytest.mark.parametrize("lost", [[], [8], [3, 6, 8]], ids=["stopped", "killed", "killed before a checkpoint"])
def test_each_step_appears_once_after_a_resume(lab, lost):
    run = lab.train("run", None, "--stop-after", 8)
    for step in lost:
        shutil.rmtree(run.checkpoint(step))
    if lost:
        (file,) = (run.path / "tensorboard").iterdir()
        file.write_bytes(file.read_bytes()[:-9])
    assert_events_match_metrics(lab.train("run"))


def test_training_goes_on_when_events_cannot_be_written(lab):
    (lab.folder / "run").mkdir()
    (lab.folder / "run" / "tensorboard").write_text("mine")
    run = lab.train("run")
    assert run.result.stderr.count("without TensorBoard") == 1
    assert run.checkpoints[-1] == 10
