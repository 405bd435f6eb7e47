"""The testbed in examples/testbed. Most tests use small ResNets with random weights."""

import io
import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from functools import partial

import causes
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import resnets
import run
import sharing
import system
import torch
from client import Client, Request
from helpers import ROOT, TRAINING_SEED
from images import load_images
from messages import MAX_PAYLOAD_BYTES
from PIL import Image
from server import Arguments, Server

from aegis_agents import evaluate
from aegis_gym import load_scenario

JPEG = load_images(None)[0]
EACH_KIND_OF_TASK = [
    [1, 0, 0, 0],
    [1, 3, 0, 0],
    [2, 0, 2, 0],
    [2, 1, 2, 1],
    [2, 2, 2, 0],
    [2, 3, 2, 1],
]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    from transformers import ResNetConfig, ResNetForImageClassification

    folder = tmp_path_factory.mktemp("models")
    torch.manual_seed(0)
    for name, width in (("wide", 16), ("narrow", 8)):
        sizes = {"embedding_size": 8, "hidden_sizes": [width] * 4, "depths": [1] * 4}
        config = ResNetConfig(**sizes, layer_type="basic", num_labels=10)
        ResNetForImageClassification(config).save_pretrained(folder / name)
    return str(folder / "wide"), str(folder / "narrow")


@pytest.fixture(scope="module")
def models(sources):
    return resnets.load_models(sources)


@pytest.fixture(scope="module")
def address(models):
    """A server in this process, which starts much faster than one of its own."""
    server = Server(("127.0.0.1", 0), models)
    threading.Thread(target=server.run, daemon=True).start()
    yield f"127.0.0.1:{server.server_address[1]}"
    server.shutdown()
    server.server_close()


@pytest.fixture
def client(address, sources, models):
    return Client(address, sources, models.digest)


def scenario_for(names, **changes):
    """Its times are chosen, and its deadlines are so long that any machine meets them."""
    times = {"accuracy": 0.7, "input_bytes": [15_000, 60_000], "server_ms": 30}
    tables = [{"name": name, **times, "device_ms": 200} for name in names]
    fields = {
        "n_users": 6,
        "n_slots": 3,
        "servers": {"count": 1, "backlog": False},
        "capacity": {"bandwidth_hz": 20e6, "compute_levels_hz": [5e9, 10e9]},
        "tasks": {"deadline_s": (30, 30), "user_activity": 1},
        "load": {"range_cycles": (6e8, 6e8), "low_cycles": 6e8, "high_cycles": 6e8},
        "mobility": {"radius_m": 30},
        "budget": {"gate_threshold": 0.6},
        "enforce_budget": False,
        "stress": None,
        "outage": None,
    }
    return load_scenario("offload", models=tables, **fields).replace(**changes)


def names_in(models):
    return [variant.name for variant in models.variants]


def test_a_split_models_answer_is_the_whole_models(client, models):
    answers = []
    for number, variant in enumerate(models.variants):
        payload = resnets.run_blocks(variant.head, JPEG)
        assert (payload == JPEG) == (number < 2)
        answers.append(
            client.ask({"kind": "task", "variant": number, "share": 1}, payload)["answer"]
        )
    assert answers[:2] == answers[2:]
    assert answers[0] != answers[1]


def test_an_upload_is_paced_and_can_be_given_up(client):
    message = {"kind": "task", "variant": 0, "share": 1}
    now = time.perf_counter()
    reply = Request(client.address, message, JPEG).send(now, now + 60, upload_s=0.05)
    assert 0.05 <= reply["sent_s"] < reply["replied_s"]
    with pytest.raises(TimeoutError):
        Request(client.address, message, JPEG).send(now, now + 0.2, upload_s=float("inf"))


def test_time_goes_by_shares_after_the_background_work_and_none_is_left_unused(monkeypatch):
    order = []
    monkeypatch.setattr(sharing.time, "perf_counter", lambda: float(len(order)))

    def blocks(name, count):
        return [lambda _value: order.append(name)] * count

    processor = sharing.Processor()
    small = sharing.task_job(blocks("s", 4), b"", 0.125)
    large = sharing.task_job(blocks("L", 4), b"", 0.25)
    for job in (small, large, sharing.background_job(blocks("b", 1), 1.5)):
        processor.submit(job)
    for _block in range(10):
        processor.run_next_block()
    assert "".join(order) == "bbsLLsLLss"
    assert (large.behind_background_s, large.behind_tasks_s, large.own_s) == (2, 2, 4)
    assert (small.behind_background_s, small.behind_tasks_s, small.own_s) == (2, 4, 4)
    assert small.done.is_set()


def huge_jpeg():
    buffer = io.BytesIO()
    Image.new("L", (6000, 5000)).save(buffer, "JPEG")
    return buffer.getvalue()


def task_line(size, **changes):
    fields = {"kind": "task", "variant": 0, "share": 1, "size": size} | changes
    return json.dumps(fields).encode() + b"\n"


def with_payload(payload, **changes):
    return task_line(len(payload), **changes) + payload


BAD_REQUESTS = {
    "size must be": task_line(MAX_PAYLOAD_BYTES + 1),
    "variant must be": task_line(1, variant=4),
    "share must be": task_line(1, share=float("nan")),
    "seconds must be": b'{"kind": "load", "seconds": 1e9}\n',
    "kind must be": b"{}\n",
    "a line of at most": b"[" * 1000,
    "a JSON object": b"\x80\x04K\x01.\n",
    "cannot identify image": with_payload(b"no image"),
    "at most 25,000,000 pixels": with_payload(huge_jpeg()),
    "cannot reshape": with_payload(b"1234", variant=2),
}


@pytest.mark.parametrize("error", BAD_REQUESTS)
def test_the_server_refuses_a_bad_request_and_goes_on(client, error):
    with socket.create_connection(client.address, 60) as connection:
        connection.sendall(BAD_REQUESTS[error])
        assert error in json.loads(connection.makefile().readline())["error"]
    assert "answer" in client.ask({"kind": "task", "variant": 0, "share": 1}, JPEG)


def test_a_server_with_other_weights_is_refused(address, sources):
    with pytest.raises(ValueError, match="has other models"):
        Client(address, sources, resnets.load_models(sources[::-1]).digest)


def test_the_parts_of_the_error_add_up(address, sources, models, tmp_path):
    timings = tmp_path / "timings.jsonl"
    testbed = partial(system.Testbed, models=sources, server=address, timings=timings)
    options = {"scenario": scenario_for(names_in(models)), "seeds": 2, "log_tasks": True}
    evaluate(["random", "equal-share"], **options, system=testbed, out=tmp_path / "report")
    tasks = causes.tasks_at_server(tmp_path / "report/tasks.csv.gz", timings)
    assert len(tasks) == pd.read_csv(tmp_path / "report/tasks.csv.gz")["place"].eq(2).sum() > 36
    assert tasks["share"].tolist() == pytest.approx((tasks["compute_hz"] / 60e9).tolist(), 1e-5)
    error_s = tasks["delay_s"] - tasks["model_delay_s"]
    assert causes.terms_of(tasks).sum(axis=1).tolist() == pytest.approx(error_s.tolist(), abs=1e-4)
    whole = tasks.query("variant < 2")
    assert (whole["sent_s"] >= whole["model_upload_s"] * 0.9999).all()
    assert set(whole["data_bits"]) <= {8 * len(jpeg) for jpeg in load_images(None)}
    table = causes.error_by_assumption(tasks)
    assert table["mean_ms"].iloc[:-1].sum() == pytest.approx(1000 * error_s.mean(), abs=0.1)


def test_the_command_profiles_runs_and_goes_on(address, sources, tmp_path, capsys):
    words = ["--out", str(tmp_path), "--server", address, "--models", *sources]
    words += ["--accuracies", "0.8", "0.7", "--seeds", "1", "--policies", "equal-share"]
    run.main(words)
    first = capsys.readouterr()
    assert "measured on a real system (Testbed)" in first.out
    assert "emulated" in (tmp_path / "report/report.html").read_text()
    wide, _narrow, cut, _ = load_scenario(tmp_path / "scenario.toml").models
    assert (wide.accuracy, cut.accuracy, cut.input_bytes) == (0.8, 0.8, 16 * 14 * 14 * 4)
    run.main(words)
    second = capsys.readouterr()
    assert second.out == first.out
    assert "A real episode begins" not in second.err
    with pytest.raises(SystemExit):
        run.main([*words, "--slowdown", "2"])
    assert "profiled with other options" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "error"),
    [
        (["--models", "."], "give --accuracies"),
        (["--models", ".", "--accuracies", "76"], "a number from 0 to 1"),
        (["--models", ".", "--accuracies", "1"], "cannot load the model ."),
        (["--images", "."], "cannot read cut.jpg as a JPEG file"),
        (["--images", "none"], "No such file"),
        (["--slowdown", "0"], "must be above 0"),
    ],
)
def test_bad_options_give_one_line(workdir, capsys, words, error):
    (workdir / "cut.jpg").write_bytes(JPEG[:2000])
    with pytest.raises(SystemExit):
        run.main(words)
    assert error in capsys.readouterr().err


def test_a_scenario_with_other_models_is_refused(sources):
    with pytest.raises(ValueError, match=r"with the models \['wide', 'narrow', 'wide, cut"):
        system.Testbed(load_scenario("offload"), sources)


@pytest.mark.slow
def test_a_server_listens_on_localhost_and_ends_with_its_parent(sources):
    assert Arguments().host == "127.0.0.1"
    command = [sys.executable, ROOT / "examples/testbed/server.py", "--ends-with-input"]
    command += ["--port", "0", "--models", *sources]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert server.stdout.readline().startswith(b"listening on 127.0.0.1:")
        server.stdin.close()
        assert server.wait(60) == 0


@pytest.mark.slow
def test_an_episode_with_the_real_models_in_which_the_server_dies():
    from transformers import ResNetForImageClassification

    models = resnets.load_models(resnets.DEFAULT_MODELS)
    scenario = scenario_for(names_in(models), n_slots=4)
    testbed = system.Testbed(scenario)
    with closing(gym.make("AegisOffload-v0", scenario=scenario, system=lambda _: testbed)) as env:
        for number, source in enumerate(resnets.DEFAULT_MODELS):
            network = ResNetForImageClassification.from_pretrained(source).eval()
            labels = network(resnets.pixels_of(JPEG)).logits[0].topk(5).indices.tolist()
            assert network.config.label2id["military uniform"] in labels
            activations = resnets.run_blocks(models.variants[number + 2].head, JPEG)
            whole, split = (
                testbed.client.ask({"kind": "task", "variant": variant, "share": 1}, payload)[
                    "answer"
                ]
                for variant, payload in ((number, JPEG), (number + 2, activations))
            )
            assert whole == pytest.approx(split, rel=1e-4)
            assert whole["label"] == labels[0]

        env.reset(seed=TRAINING_SEED)
        step = partial(env.step, np.ravel(EACH_KIND_OF_TASK))
        for _slot in range(2):
            info = step()[4]
            assert info["on_time"].all()
            assert (info["delay_s"] > 0.001).all()
        testbed.client.process.kill()
        testbed.client.process.wait()
        with pytest.warns(UserWarning, match="The server stopped answering in slot 3"):
            infos = [step()[4], step()[4]]
        for info in infos:
            assert np.isinf(info["delay_s"]).tolist() == [False] * 2 + [True] * 4
            assert info["on_time"].tolist() == [True] * 2 + [False] * 4
        assert "stopped answering" in testbed.description
        with pytest.raises(ConnectionError, match="no testbed server answers"):
            env.reset()
