"""Checkpoints with the published tensor names, against direct transcriptions of the architectures."""

import json
import pickle

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import windows
from onlinespec_fast.core.sequence import SamplingParams, Sequence
from onlinespec_fast.drafters import Eagle3, StaticShape, make_drafter
from onlinespec_fast.drafters.export import export_checkpoint
from onlinespec_fast.learners import Ogd
from tiny import VOCABULARY, decode, episode_of, prompt, tiny_model

H, INNER, HEADS, KV_HEADS, SLOTS, DEPTH = 32, 48, 4, 2, 24, 3
LAYER = {
    "model_type": "llama",
    "hidden_size": H,
    "intermediate_size": INNER,
    "num_attention_heads": HEADS,
    "num_key_value_heads": KV_HEADS,
    "num_hidden_layers": 1,
    "rms_norm_eps": 1e-6,
    "vocab_size": VOCABULARY,
    "max_position_embeddings": 512,
}


@pytest.fixture(scope="module")
def model():
    return tiny_model(num_hidden_layers=8)


def tensors(shapes):
    return {name: torch.randn(shape) * shape[-1] ** -0.5 + ("norm" in name) for name, shape in shapes.items()}


def block_shapes(prefix, width):
    kv = H // HEADS * KV_HEADS
    shapes = {"self_attn.q_proj": (H, width), "self_attn.k_proj": (kv, width), "self_attn.v_proj": (kv, width)}
    shapes |= {"self_attn.o_proj": (H, H), "mlp.gate_proj": (INNER, H), "mlp.up_proj": (INNER, H)}
    shapes |= {"mlp.down_proj": (H, INNER), "post_attention_layernorm": (H,), "input_layernorm": (H,)}
    return {f"{prefix}{name}.weight": shape for name, shape in shapes.items()}


def rms(x, weight):
    return x * (x.square().mean(-1, keepdim=True) + 1e-6).rsqrt() * weight


def block(w, prefix, x, residual):
    size = H // HEADS
    q, k, v = ((x @ w[f"{prefix}self_attn.{n}_proj.weight"].T).view(len(x), -1, size).transpose(0, 1) for n in "qkv")
    turns = torch.polar(torch.ones(()), torch.arange(len(x))[:, None] * 1e4 ** (-torch.arange(0, size, 2) / size))
    q, k = (torch.cat([(z := torch.complex(*t.chunk(2, -1)) * turns).real, z.imag], -1) for t in (q, k))
    attended = F.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True).transpose(0, 1).flatten(1)
    u = residual + attended @ w[f"{prefix}self_attn.o_proj.weight"].T
    x = rms(u, w[f"{prefix}post_attention_layernorm.weight"])
    gated = F.silu(x @ w[f"{prefix}mlp.gate_proj.weight"].T) * (x @ w[f"{prefix}mlp.up_proj.weight"].T)
    return u + gated @ w[f"{prefix}mlp.down_proj.weight"].T


def eagle_case(model):
    shapes = block_shapes("layers.0.", H) | {"fc.weight": (H, 2 * H), "fc.bias": (H,)}
    del shapes["layers.0.input_layernorm.weight"]
    w = tensors(shapes | {"embed_tokens.weight": (VOCABULARY, H)})

    def logits(hidden, text):
        features = hidden[-1]
        while len(features) < len(text):
            embedded = w["embed_tokens.weight"][text[1 : len(features) + 1]]
            z = F.linear(torch.cat([embedded, features], 1), w["fc.weight"], w["fc.bias"])
            features = torch.cat([features, block(w, "layers.0.", z, z)[-1:]])
        return model.lm_head(features[-1])

    return LAYER, "pytorch_model.bin", w, logits


def eagle3_case(model, config, prefix="midlayer.", taps=(2, 4, 5)):
    flag = (lambda name: config.get(name, name == "norm_before_residual")) if prefix == "layers.0." else {}.get
    shapes = block_shapes(prefix, 2 * H) | {f"{prefix}hidden_norm.weight": (H,), "norm.weight": (H,)}
    shapes |= {"fc.weight": (H, 3 * H), "lm_head.weight": (SLOTS, H)}
    shapes |= {"input_norm.weight": (3 * H,)} if flag("norm_before_fc") else {}
    shapes |= {f"fc_norm.{tap}.weight": (H,) for tap in range(3) if flag("fc_norm")}
    kept = torch.randperm(VOCABULARY)[:SLOTS].sort().values
    w = tensors(shapes) | {"d2t": kept - torch.arange(SLOTS), "t2d": torch.isin(torch.arange(VOCABULARY), kept)}

    def logits(hidden, text):
        parts = [rms(hidden[t], w[f"fc_norm.{i}.weight"]) if flag("fc_norm") else hidden[t] for i, t in enumerate(taps)]
        x = torch.cat(parts, 1)
        h = (rms(x, w["input_norm.weight"]) if flag("norm_before_fc") else x) @ w["fc.weight"].T
        while len(h) < len(text):
            embedded = rms(model.model.embed_tokens(text[1 : len(h) + 1]), w[f"{prefix}input_layernorm.weight"])
            normed = rms(h, w[f"{prefix}hidden_norm.weight"])
            g = block(w, prefix, torch.cat([embedded, normed], 1), normed if flag("norm_before_residual") else h)[-1:]
            h = torch.cat([h, rms(g, w["norm.weight"]) if flag("norm_output") else g])
        return torch.full((VOCABULARY,), -torch.inf).index_copy(
            0, kept, w["lm_head.weight"] @ rms(g[0], w["norm.weight"])
        )

    return config | {"draft_vocab_size": SLOTS}, "model.safetensors", w, logits


def hydra_case(model, heads=4):
    prefix = "prefix_embeding_layer."
    shapes = block_shapes(f"{prefix}layers.0.", H) | {f"{prefix}norm.weight": (H,)}
    for i in range(heads):
        wide = (H, (i + 2) * H)
        layers = {f"hydra_mlp.{i}.1.linear": wide, f"hydra_mlp.{i}.1.res_connection": wide}
        for name, shape in (
            layers | {f"hydra_mlp.{i}.3.linear": (H, H), f"hydra_lm_head.{i}.1": (VOCABULARY, H)}
        ).items():
            shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    w = tensors(shapes) | dict.fromkeys(
        ["input_embed_fn.weight", f"{prefix}embed_tokens.weight"], model.model.embed_tokens.weight.data
    )
    w |= {name.replace(".3.linear", f".{n}.linear"): t for name, t in w.items() if ".3.linear" in name for n in (5, 7)}

    def logits(hidden, text):
        def layer(name, x):
            return F.linear(x, w[f"{name}.weight"], w[f"{name}.bias"])

        f, i = hidden[-1], len(text) - len(hidden[-1]) - 1
        s = block(w, f"{prefix}layers.0.", rms(f, w[f"{prefix}layers.0.input_layernorm.weight"]), f)[-1]
        v = torch.cat([rms(s, w[f"{prefix}norm.weight"]), *w["input_embed_fn.weight"][text[len(f) :]]])
        y = layer(f"hydra_mlp.{i}.1.res_connection", v) + F.silu(layer(f"hydra_mlp.{i}.1.linear", v))
        for n in (3, 5, 7):
            y = y + F.silu(layer(f"hydra_mlp.{i}.{n}.linear", y))
        return layer(f"hydra_lm_head.{i}.1", y)

    config = {"hydra_num_heads": heads, "hydra_num_layers": 4, "hydra_head_arch": "prefix-mlp", "grounded_heads": True}
    return config, "hydra_lm_head.pt", w, logits


def speculators(**flags):
    return {"speculators_model_type": "eagle3", "transformer_layer_config": LAYER, **flags}


CASES = {
    "eagle": eagle_case,
    "hydra": hydra_case,
    "safeailab": lambda model: eagle3_case(model, LAYER),
    "sglang": lambda model: eagle3_case(
        model, LAYER | {"eagle_config": {"eagle_aux_hidden_state_layer_ids": [0, 2, 6]}}, taps=(1, 3, 7)
    ),
    "speculators": lambda model: eagle3_case(model, speculators(norm_before_fc=True, norm_output=True), "layers.0."),
    "speculators-fc-norm": lambda model: eagle3_case(
        model,
        speculators(norm_before_residual=False, fc_norm=True, eagle_aux_hidden_state_layer_ids=[1, 2, 3]),
        "layers.0.",
        taps=(1, 2, 3),
    ),
}


def write(folder, config, file, weights, *_):
    folder.mkdir(exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config))
    (save_file if file.endswith("safetensors") else torch.save)(weights, folder / file)
    return folder


def first_tree(engine, ids):
    """The paths drafted in a request's first round, with their probabilities."""
    sequence = Sequence(ids[0].tolist(), SamplingParams(1), learn=False)
    decode(engine, [sequence])
    tree = engine.core.decoder.batches.load([sequence]).tree
    tokens, parents, probabilities = (field[0].tolist() for field in tree)
    paths = [()]
    for token, parent in zip(tokens[1:], parents[1:], strict=True):
        paths.append((*paths[parent], token) if parent >= 0 else None)
    return {path: probability for path, probability in zip(paths, probabilities, strict=True) if path is not None}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("length", [6, 50], ids=["caught-up", "prefilled"])
@torch.no_grad()
def test_drafts_follow_the_published_architecture(tmp_path, model, case, length):
    *files, logits = CASES[case](model)
    ids = prompt(length)
    tree = first_tree(Engine(model, write(tmp_path, *files), "none", nodes=64), ids)
    hidden = [states[0] for states in model(ids[:, :-1], output_hidden_states=True).hidden_states]
    assert max(map(len, tree)) >= DEPTH
    for path in list(tree)[1:]:
        q = logits(hidden, torch.cat([ids[0], torch.tensor(path[:-1], dtype=torch.long)])).softmax(0)
        assert tree[path] == pytest.approx(tree[path[:-1]] * q[path[-1]].item(), rel=2e-3)


@pytest.mark.parametrize("case", CASES)
@torch.no_grad()
def test_training_sees_what_drafting_computes(tmp_path, model, case):
    *files, logits = CASES[case](model)
    engine = Engine(model, write(tmp_path, *files), nodes=16)
    episode = episode_of(engine)
    student, window = engine.drafter, next(windows(episode, 128, 1.0, False))
    w = student.weights
    if case == "eagle":
        steps = [student.predict(w, window) @ student.head.T]
    elif case == "hydra":
        steps = [F.linear(y, *student._output_layer(w, i)) for i, y in enumerate(student.unroll(w, window))]
    else:
        steps = [output @ w["lm_head.weight"].T for output in student.unroll(w, window, DEPTH)]
    for row in (0, 5):
        hidden = [
            states[0] for states in model(episode.tokens[None, : 8 + row], output_hidden_states=True).hidden_states
        ]
        for step, actual in enumerate(steps):
            expected = logits(hidden, episode.tokens[: 9 + row + step])[student.vocabulary.tokens]
            torch.testing.assert_close(actual[row], expected, atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_round_trip_keeps_names_and_values(tmp_path, model, case):
    config, file, weights, _ = CASES[case](model)
    engine = Engine(model, write(tmp_path / "in", config, file, weights), "none", nodes=16)
    kind = case.split("-")[0] if isinstance(engine.drafter, Eagle3) else "sglang"
    export_checkpoint(engine.drafter, model, tmp_path / "out", kind)
    out = tmp_path / "out" / ("hydra_lm_head.pt" if case == "hydra" else "model.safetensors")
    torch.testing.assert_close(torch.load(out) if case == "hydra" else load_file(out), weights, atol=0, rtol=0)
    assert first_tree(Engine(model, tmp_path / "out", "none", nodes=16), prompt()) == first_tree(engine, prompt())


@pytest.mark.parametrize("case", ["eagle", "hydra", "speculators"])
def test_a_checkpoint_keeps_learning_and_resumes_without_its_folder(tmp_path, model, case):
    engine = Engine(model, write(tmp_path / "in", *CASES[case](model)), Ogd(budget=None), nodes=16)
    before = first_tree(engine, prompt())
    assert torch.equal(engine.generate(prompt(), max_new_tokens=20), model.generate(prompt(), max_new_tokens=20))
    engine.save(tmp_path / "state")
    (tmp_path / "in").rename(tmp_path / "gone")
    assert (
        first_tree(Engine(model, state_dir=tmp_path / "state", nodes=16), prompt())
        == first_tree(engine, prompt())
        != before
    )


@pytest.mark.parametrize("drafter", ["eagle", "eagle3", "hydra"])
def test_a_drafter_learned_here_exports(tmp_path, model, drafter):
    engine = Engine(model, drafter, Ogd(budget=None), nodes=16)
    engine.generate(prompt(), max_new_tokens=20)
    export_checkpoint(engine.drafter, model, tmp_path / "out")
    expected = first_tree(engine, prompt(seed=1))
    assert first_tree(Engine(model, tmp_path / "out", "none", nodes=16), prompt(seed=1)) == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize(
    "scaling",
    [
        {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0},
        {"rope_type": "yarn", "factor": 8.0},
    ],
    ids=["llama3", "yarn"],
)
def test_rope_scaling_survives_saving(tmp_path, model, scaling):
    config, *rest = CASES["safeailab"](model)
    scaled = config | {"rope_scaling": scaling | {"original_max_position_embeddings": 64}}
    engine = Engine(model, write(tmp_path / "in", scaled, *rest), "none", nodes=16)
    engine.save(tmp_path / "state")
    export_checkpoint(engine.drafter, model, tmp_path / "out")
    expected = first_tree(engine, prompt(101))
    assert all(
        first_tree(Engine(model, tmp_path / name, nodes=16), prompt(101)) == expected for name in ("state", "out")
    )
    assert first_tree(Engine(model, write(tmp_path / "plain", config, *rest), nodes=16), prompt(101)) != expected


def test_a_reduced_vocabulary_with_tied_embeddings(tmp_path):
    model = tiny_model(vocab_size=128, tie_word_embeddings=True)
    head = model.lm_head.weight.clone()
    engine = Engine(model, Eagle3(vocabulary_size=32), Ogd(budget=None), nodes=16)
    for seed in range(3):
        engine.generate(prompt(seed=seed, vocabulary=128), max_new_tokens=20)
    engine.save(tmp_path)
    resumed = Engine(model, state_dir=tmp_path, nodes=16)
    assert first_tree(resumed, prompt()) == first_tree(engine, prompt())
    student = resumed.drafter
    before = student.vocabulary.tokens.clone()
    for seed in range(3, 9):
        resumed.generate(prompt(seed=seed, vocabulary=128), max_new_tokens=40)
    assert not torch.equal(student.vocabulary.tokens, before)
    assert len(student.vocabulary.tokens.unique()) == 32
    assert torch.equal(student.head, head[student.vocabulary.tokens])
    assert torch.equal(model.lm_head.weight, head)


def test_trained_head_rows_keep_their_tokens_on_another_domain(tmp_path, model):
    config, file, weights, _ = CASES["safeailab"](model)
    folder = write(tmp_path / "in", config, file, weights)
    for seed, drafter in enumerate([folder, "auto"]):
        with Engine(model, drafter, Ogd(budget=None), tmp_path / "state", nodes=16) as engine:
            engine.generate(prompt(seed=seed), max_new_tokens=40)
    student = engine.drafter
    assert torch.equal(student.vocabulary.tokens, weights["d2t"] + torch.arange(SLOTS))
    assert 0 < (student.weights["lm_head.weight"] - weights["lm_head.weight"]).abs().max() < 0.05


def test_two_hydra_heads_trim_a_deeper_tree(tmp_path, model):
    drafter = make_drafter(write(tmp_path, *hydra_case(model, heads=2)))
    drafter.shape = StaticShape({(): 2, (0,): 2, (0, 0): 1, (0, 0, 0): 1})
    assert sorted(map(len, first_tree(Engine(model, drafter, draft_length=4, nodes=16), prompt()))) == [0, 1, 1, 2, 2]


def test_eagle3_weights_given_as_eagle(tmp_path, model):
    folder = write(tmp_path, *CASES["safeailab"](model))
    assert Engine(model, folder, nodes=16).drafter.name == "eagle3"
    with pytest.raises(ValueError, match="osd-eagle drafts with eagle, but the drafter is eagle3"):
        Engine(model, folder, method="osd-eagle")
    with pytest.raises(ValueError, match="holds eagle3, not eagle"):
        Engine(model, f"eagle:{folder}", nodes=16)


def test_eagle_weights_take_either_tree(tmp_path, model):
    folder = write(tmp_path, *eagle_case(model))
    static, dynamic = (
        first_tree(Engine(model, f"{kind}:{folder}", nodes=64), prompt()) for kind in ("eagle", "eagle2")
    )
    assert (len(static), len(dynamic)) == (26, 64)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda w: w.pop("norm.weight"), "missing: .'norm.weight'"),
        (lambda w: w.update(extra=torch.ones(1)), "not expected: .'extra'"),
        (lambda w: w.update({"fc.weight": torch.ones(H, H)}), "fc.weight has shape"),
        (lambda w: w["d2t"].add_(VOCABULARY), "d2t"),
    ],
)
def test_a_damaged_checkpoint_is_explained(tmp_path, model, damage, message):
    config, file, weights, _ = CASES["safeailab"](model)
    damage(weights)
    with pytest.raises(ValueError, match=message):
        Engine(model, write(tmp_path, config, file, weights), nodes=16)


def test_a_pickle_that_would_run_code_is_refused(tmp_path, model):
    class MakesFolder:
        def __reduce__(self):
            return (tmp_path / "ran").mkdir, ()

    (tmp_path / "config.json").write_text(json.dumps(LAYER))
    (tmp_path / "pytorch_model.bin").write_bytes(pickle.dumps(MakesFolder(), protocol=2))
    with pytest.raises(ValueError, match="more than tensors"):
        Engine(model, tmp_path, nodes=16)
    assert not (tmp_path / "ran").exists()
