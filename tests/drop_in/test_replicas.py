"""On a real local Ray. Starting an actor takes seconds, so each test tells a long story."""

import ipaddress
import json
import os
import signal
import threading

import psutil
import pytest
import ray
import torch

from onlinespec_fast import Cancelled, Engine, Grammar
from onlinespec_fast.cli import main
from onlinespec_fast.core.feedback import Episode, windows
from onlinespec_fast.learners import Ogd
from onlinespec_fast.replicas import Replicas, wire
from onlinespec_fast.storage.state import read_manifest
from running_server import running_server
from tiny import byte_tokenizer, prompt, save_with_tokenizer, tiny_model

LENGTH = 24


@pytest.fixture(scope="module")
def model():
    return tiny_model(vocab_size=260)


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    return save_with_tokenizer(model, tmp_path_factory.mktemp("model"))


def inside(actor, function):
    return ray.get(actor.__ray_call__.remote(function))


def process_of(actor):
    return inside(actor, lambda _: os.getpid())


def ray_processes():
    return [each for each in psutil.Process().children(recursive=True) if each.status() != psutil.STATUS_ZOMBIE]


def listening_addresses():
    sockets = [each for process in ray_processes() for each in process.net_connections()]
    addresses = {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
    return {getattr(each, "ipv4_mapped", None) or each for each in map(ipaddress.ip_address, addresses)}


def settle(replicas):
    ray.get([actor.drain.remote() for actor in replicas._actors])


def check_streams(replicas, model, ids, expected):
    """It adds two requests to the statistics."""
    heard, cancel, tokenizer = [], threading.Event(), byte_tokenizer()
    new, _ = replicas.complete(
        ids, max_new_tokens=LENGTH, on_token=lambda token: heard.append(token) or len(heard) == 5
    )
    assert new == heard == expected[:5]
    with running_server(replicas, tokenizer) as (client, _):
        settings = {"model": "tiny", "prompt": ids[0].tolist(), "temperature": 0, "max_tokens": LENGTH, "stream": True}
        text = "".join(chunk.choices[0].text for chunk in client.completions.create(**settings))
    before, whole = (tokenizer.decode(ids[0].tolist() + new, skip_special_tokens=True) for new in ([], expected))
    assert text == whole[len(before) :]

    cancel.set()
    with pytest.raises(Cancelled):
        replicas.complete(ids, max_new_tokens=100_000, cancel=cancel)


@pytest.mark.filterwarnings("ignore:deprecated")  # the client says so of /v1/completions
@pytest.mark.slow
def test_replicas_learn_as_one_and_survive_deaths(model, folder, tmp_path):
    prompts = [prompt(5 + seed % 7, seed) for seed in range(36)]
    expected = [model.generate(ids, max_new_tokens=LENGTH)[0, -LENGTH:].tolist() for ids in prompts]
    options = {"dtype": "fp32", "nodes": 8, "learner": Ogd(budget=None, replay=0), "sync_seconds": 0, "save_seconds": 0}
    with Replicas(folder, 2, device="cpu", state_dir=tmp_path, **options) as replicas:
        assert {address.is_loopback for address in listening_addresses()} == {True}
        assert not any("dashboard.py" in " ".join(each.cmdline()) for each in ray_processes())
        assert inside(replicas._learner, lambda _: os.environ["RAY_USAGE_STATS_ENABLED"]) == "0"

        # Calls alternate between idle replicas. The second hears of the first's text with its own lesson.
        rounds = []
        for index in (0, 1, 2, 0):
            rounds.append(replicas.complete(prompts[index], max_new_tokens=LENGTH)[1].rounds)
            settle(replicas)
        assert rounds[3] < rounds[0] / 2
        for actor in replicas._actors:
            assert inside(actor, lambda own: own._background.version) > 0
        inside(replicas._actors[1], lambda own: own._engine.sync_weights())
        served, trained = (
            inside(actor, lambda own: own._engine.drafter.students[0].flat.tolist())
            for actor in (replicas._actors[1], replicas._learner)
        )
        assert served == trained
        inside(replicas._learner, lambda own: own._engine._saver.drain())
        saved = read_manifest(tmp_path)["stats"]["updates"]
        assert saved == 4

        victims = {3: process_of(replicas._actors[0]), 6: process_of(replicas._learner)}
        results = []
        for tokens, _ in replicas.map(prompts, max_new_tokens=LENGTH):
            results.append(tokens)
            if len(results) in victims:
                os.kill(victims[len(results)], signal.SIGKILL)
        assert results == expected
        assert replicas.stats.requests == 4 + len(prompts)
        assert not {process_of(actor) for actor in (*replicas._actors, replicas._learner)} & set(victims.values())

        settle(replicas)
        resumed = ray.get(replicas._learner.version.remote())
        steps = inside(
            replicas._learner, lambda own: int(own._engine.core.learning.trainers[0].learner.state_dict()["steps"])
        )
        assert steps == resumed >= saved
        with pytest.raises(IndexError, match="outside the model's vocabulary"):
            replicas.complete(torch.tensor([[999]]), max_new_tokens=2)
        assert replicas.complete(prompts[1], max_new_tokens=LENGTH)[0] == expected[1]
        check_streams(replicas, model, prompts[1], expected[1])
        guided = {"grammar": Grammar.choice(["ebb"]), "eos_token_id": 2, "logprobs": 1, "learn": False}
        tokens, _ = replicas.complete(prompts[1], max_new_tokens=LENGTH, **guided)
        assert (byte_tokenizer().decode(tokens), [len(each.top) for each in tokens]) == ("ebb</s>", [1] * 4)
        assert replicas.error is None
    assert not ray.is_initialized()
    with pytest.raises(ValueError, match="closed"):
        replicas.complete(prompts[0])
    with Engine(model, state_dir=tmp_path, nodes=16) as engine:
        assert (engine.stats.updates, engine.stats.requests) == (resumed + 3, 8 + len(prompts))
        assert engine.complete(prompts[1], max_new_tokens=LENGTH)[1].rounds < LENGTH / 2


@pytest.mark.slow
def test_run_with_replicas_equals_one_process(folder, tmp_path, capfd):
    (tmp_path / "prompts.txt").write_text("".join(f"{'Question ' * (9 - i)}{i}\n" for i in range(9)))
    command = ["run", "--model", str(folder), "--prompts", str(tmp_path / "prompts.txt"), "--max-new-tokens", "10"]
    outputs = []
    for options in ([], ["--replicas", "2", "--metrics", str(tmp_path / "run.prom")]):
        assert main([*command, "--dtype", "fp32", "--device", "cpu", *options]) == 0
        results = map(json.loads, capfd.readouterr().out.split("\n")[:-1])
        outputs.append([(result["prompt"], result["text"]) for result in results])
    assert outputs[0] == outputs[1]
    assert len(outputs[0]) == 9
    assert "onlinespec_tokens_total 90.0" in (tmp_path / "run.prom").read_text()


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"replicas": 0}, ValueError, "at least 1"),
        ({"learn_on": "cuda:3"}, ValueError, "Ray hands out"),
        ({"drafter": object()}, TypeError, "a name or a folder"),
        ({"drafter": "oracle", "replicas": 1}, ValueError, "^the drafter 'oracle' is neither"),
    ],
)
@pytest.mark.slow
def test_bad_settings_leave_no_ray_behind(folder, options, error, cause):
    with pytest.raises(error, match=cause):
        Replicas(folder, **options)
    assert not ray.is_initialized()


def test_feedback_crosses_whole_but_for_what_no_window_reads():
    labels = torch.randint(50, (40, 8)), torch.randn(40, 8), torch.rand(40) > 0.5
    episode = Episode(torch.randint(50, (400,)), torch.randn(399, 6).bfloat16(), *labels, 0.7)
    sent = [episode.trimmed(128), wire.without_features(episode)]
    trimmed, text = wire.unpack_episodes(wire.pack_episodes(sent), torch.device("cpu"))
    assert (trimmed.temperature, text.features.shape) == (0.7, (399, 0))
    assert trimmed.nbytes < episode.nbytes * 0.7
    torch.testing.assert_close(*(list(windows(each, 128, 1.0, False)) for each in (trimmed, episode)), rtol=0, atol=0)
