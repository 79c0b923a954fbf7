"""Checkpoints with the published tensor names, against direct transcriptions of the architectures."""

import json
import pickle
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from transformers import Qwen3Config
from transformers.masking_utils import sliding_window_causal_mask_function
from transformers.models.qwen3.modeling_qwen3 import Qwen3DecoderLayer, Qwen3RotaryEmbedding

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import windows
from onlinespec_fast.core.sequence import SamplingParams, Sequence
from onlinespec_fast.drafters import Eagle3, StaticShape, make_drafter
from onlinespec_fast.drafters.export import export_checkpoint
from onlinespec_fast.learners import Ogd
from tiny import VOCABULARY, decode, episode_of, prompt, tiny_model

H, INNER, HEADS, KV_HEADS, SLOTS, DEPTH = 32, 48, 4, 2, 24, 3
NORMED, UNNORMED = 8, 9  # the taps after the model's last layer
IDS = "eagle_aux_hidden_state_layer_ids"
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
        features = hidden[NORMED]
        while len(features) < len(text):
            embedded = w["embed_tokens.weight"][text[1 : len(features) + 1]]
            z = F.linear(torch.cat([embedded, features], 1), w["fc.weight"], w["fc.bias"])
            features = torch.cat([features, block(w, "layers.0.", z, z)[-1:]])
        return model.lm_head(features[-1])

    return LAYER, "pytorch_model.bin", w, logits


def decoder_layers(windows, head_norms=False, biases=(), **settings):
    """Returns transformers' layers with random weights, the first on two inputs, and a function that runs them."""
    config = Qwen3Config(**LAYER | {"head_dim": H // HEADS, "attn_implementation": "sdpa"} | settings)
    layers = torch.nn.ModuleList(Qwen3DecoderLayer(config, 0) for _ in windows)
    for layer in layers:
        for part in (layer.self_attn, layer.mlp):
            for name, module in part.named_children():
                if name.endswith("_proj"):
                    inputs = module.in_features * (2 if layer is layers[0] and name[:2] in ("q_", "k_", "v_") else 1)
                    setattr(part, name, torch.nn.Linear(inputs, module.out_features, bias=name[:-5] in biases))
                elif name.endswith("_norm") and not head_norms:
                    setattr(part, name, torch.nn.Identity())
    layers.load_state_dict(tensors({name: each.shape for name, each in layers.state_dict().items()}))

    def run(x, residual):
        positions = torch.arange(len(x))
        angles = Qwen3RotaryEmbedding(config)(x, positions[None])
        for layer, window in zip(layers, windows, strict=True):
            mask = sliding_window_causal_mask_function(window or len(x))(0, 0, positions[:, None], positions)
            if layer is layers[0]:
                stream = residual + layer.self_attn(x[None], angles, mask[None, None])[0]
                stream = stream + layer.mlp(layer.post_attention_layernorm(stream))
            else:
                stream = layer(stream, attention_mask=mask[None, None], position_embeddings=angles)
        return stream[0]

    return layers, run


def eagle3_case(model, config, flags=(), taps=(2, 4, 5), windows=(None,), head="own", slots=SLOTS, **settings):
    """Makes a head from the arguments after `config`, which say what `config` should be taken to mean."""
    prefix = "layers.0." if "transformer_layer_config" in config or len(windows) > 1 else "midlayer."
    layers, run = decoder_layers(windows, **settings)
    width = settings.get("hidden_size", H)
    shapes = {f"{prefix}hidden_norm.weight": (width,), "norm.weight": (width,), "fc.weight": (width, len(taps) * H)}
    shapes |= {"lm_head.weight": (slots, width)} if head == "own" else {}
    shapes |= {"embed_tokens.weight": (VOCABULARY, width)} if head == "tied" or width != H else {}
    shapes |= {"input_norm.weight": (len(taps) * H,)} if "norm_before_fc" in flags else {}
    shapes |= {f"fc_norm.{tap}.weight": (H,) for tap in range(len(taps)) if "fc_norm" in flags}
    w = tensors(shapes) | {f"layers.{name}".replace("layers.0.", prefix): t for name, t in layers.state_dict().items()}
    kept = torch.randperm(VOCABULARY)[:slots].sort().values
    if slots < VOCABULARY:
        w |= {"d2t": kept - torch.arange(slots), "t2d": torch.isin(torch.arange(VOCABULARY), kept)}
    embedding = w.get("embed_tokens.weight", model.model.embed_tokens.weight)
    rows = w["lm_head.weight"] if head == "own" else (embedding if head == "tied" else model.lm_head.weight)[kept]

    def logits(hidden, text):
        parts = [hidden[tap] for tap in taps]
        x = torch.cat([rms(t, w[f"fc_norm.{i}.weight"]) if "fc_norm" in flags else t for i, t in enumerate(parts)], 1)
        h = (rms(x, w["input_norm.weight"]) if "norm_before_fc" in flags else x) @ w["fc.weight"].T
        while len(h) < len(text):
            embedded = rms(embedding[text[1 : len(h) + 1]], w[f"{prefix}input_layernorm.weight"])
            normed = rms(h, w[f"{prefix}hidden_norm.weight"])
            g = run(torch.cat([embedded, normed], 1), normed if "norm_before_residual" in flags else h)[-1:]
            h = torch.cat([h, rms(g, w["norm.weight"]) if "norm_output" in flags else g])
        return torch.full((VOCABULARY,), -torch.inf).index_copy(0, kept, rows @ rms(g[0], w["norm.weight"]))

    return config | {"draft_vocab_size": slots}, "model.safetensors", w, logits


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

        f, i = hidden[NORMED], len(text) - len(hidden[NORMED]) - 1
        s = block(w, f"{prefix}layers.0.", rms(f, w[f"{prefix}layers.0.input_layernorm.weight"]), f)[-1]
        v = torch.cat([rms(s, w[f"{prefix}norm.weight"]), *w["input_embed_fn.weight"][text[len(f) :]]])
        y = layer(f"hydra_mlp.{i}.1.res_connection", v) + F.silu(layer(f"hydra_mlp.{i}.1.linear", v))
        for n in (3, 5, 7):
            y = y + F.silu(layer(f"hydra_mlp.{i}.{n}.linear", y))
        return layer(f"hydra_lm_head.{i}.1", y)

    config = {"hydra_num_heads": heads, "hydra_num_layers": 4, "hydra_head_arch": "prefix-mlp", "grounded_heads": True}
    return config, "hydra_lm_head.pt", w, logits


def speculators(layer=None, **flags):
    return {"speculators_model_type": "eagle3", "transformer_layer_config": LAYER | (layer or {}), **flags}


def flat(config, *flags, **meaning):
    return partial(eagle3_case, config=LAYER | config, flags=flags, **meaning)


def nested(layer, **meaning):
    return partial(eagle3_case, config=speculators(layer), flags=["norm_before_residual"], **meaning)


SLIDING, FULL = "sliding_attention", "full_attention"
ODD_HEADS = {"num_attention_heads": 6, "head_dim": 16}
NVIDIA = {"use_aux_hidden_state": True, "use_last_layernorm": True, "parallel_draft_step": 1, "norm_before_fc": True}
MROPE = {"rope_scaling": {"type": "mrope", "mrope_section": [2, 3, 3]}, "rope_theta": 500.0}
# A name starts with the plainest format to which the case exports.
CASES = {
    "eagle": eagle_case,
    "hydra": hydra_case,
    "safeailab": flat({}),
    "safeailab-switched-off": flat({"norm_output": False, "sliding_window": 2, "use_sliding_window": False}),
    "safeailab-odd-heads": flat(ODD_HEADS | MROPE, **ODD_HEADS, rope_theta=500.0),
    "safeailab-no-head": flat({}, head="target's", slots=VOCABULARY),
    "safeailab-no-head-few-tokens": flat({}, head="target's"),
    "safeailab-tied": flat({"tie_word_embeddings": True}, head="tied", slots=VOCABULARY),
    "sglang": flat({"eagle_config": {IDS: [0, 2, 6]}}, taps=(1, 3, 7)),
    "sglang-outputs": flat({"eagle_config": {IDS: [1, 2, 6]}}, taps=(2, 3, 7)),
    "sglang-inputs": flat({"eagle_config": {IDS: [2, 3, 6]}}, taps=(2, 3, 6)),
    "speculators": partial(
        eagle3_case,
        config=speculators(norm_before_fc=True, norm_output=True),
        flags=["norm_before_residual", "norm_before_fc", "norm_output"],
    ),
    "speculators-fc-norm": partial(
        eagle3_case,
        config=speculators(norm_before_residual=False, fc_norm=True, **{IDS: [1, 2, 3, 8]}),
        flags=["fc_norm"],
        taps=(1, 2, 3, UNNORMED),
    ),
    "speculators-flat-3.1": flat({"norm_output": True, "fc_norm": True}, "norm_output", "fc_norm"),
    "speculators-flat-residual": flat({"norm_before_residual": True}, "norm_before_residual"),
    "speculators-last-output": flat({"eagle_config": {IDS: [1, 3, 7]}}, taps=(2, 4, UNNORMED)),
    "speculators-nvidia": flat({"eagle_config": NVIDIA | {IDS: [4, 6, 8]}}, "norm_before_fc", taps=(4, 6, UNNORMED)),
    "speculators-window": nested({"sliding_window": 4, "layer_types": [SLIDING]}, windows=[4]),
    "speculators-window-within-a-draft": flat({"sliding_window": 1}, windows=[1]),
    "speculators-qwen3": nested({"model_type": "qwen3", "sliding_window": 2}, head_norms=True),
    "speculators-biases": flat({"attention_bias": True}, biases=["q", "k", "v", "o", "gate", "up", "down"]),
    "speculators-qkv-biases": flat({}, biases=["q", "k", "v"]),
    "speculators-gelu": flat({"hidden_act": "gelu_pytorch_tanh"}, hidden_act="gelu_pytorch_tanh"),
    "speculators-sigmoid": flat({"hidden_act": "sigmoid"}, hidden_act="sigmoid"),
    "speculators-layers": nested(
        {"num_hidden_layers": 3, "sliding_window": 3, "layer_types": [SLIDING, FULL, SLIDING]},
        windows=[3, None, 3],
        head_norms=True,
    ),
    "speculators-flat-layers": flat(
        {"num_hidden_layers": 2, "sliding_window": 5, "use_sliding_window": True, "max_window_layers": 1},
        windows=[None, 5],
    ),
    "safeailab-narrow": flat({"hidden_size": 16, "head_dim": 8, "target_hidden_size": H}, hidden_size=16),
}

UNUSUAL = ["speculators-layers", "speculators-fc-norm", "safeailab-odd-heads", "safeailab-no-head-few-tokens"]


def hidden_states(model, ids):
    last = model(ids, output_hidden_states=True, tie_last_hidden_states=False).hidden_states[-1]
    return [states[0] for states in (*model(ids, output_hidden_states=True).hidden_states, last)]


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
    hidden = hidden_states(model, ids[:, :-1])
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
        steps = [output @ w.get("lm_head.weight", student.head).T for output in student.unroll(w, window, DEPTH)]
    for row in (0, 5):
        hidden = hidden_states(model, episode.tokens[None, : 8 + row])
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
    written = torch.load(out) if case == "hydra" else load_file(out)
    if kind == "speculators":
        weights = {name.replace("midlayer.", "layers.0."): tensor for name, tensor in weights.items()}
    torch.testing.assert_close({name: written[name] for name in weights}, weights, atol=0, rtol=0)
    assert written.keys() - weights.keys() <= {"lm_head.weight", "d2t", "t2d", "layers.0.self_attn.o_proj.bias"}
    assert first_tree(Engine(model, tmp_path / "out", "none", nodes=16), prompt()) == first_tree(engine, prompt())
    for plainer in {"speculators": ["sglang", "safeailab"], "sglang": ["safeailab"]}.get(case.split("-")[0], []):
        with pytest.raises(ValueError, match=f"the {plainer} format cannot describe"):
            export_checkpoint(engine.drafter, model, tmp_path / plainer, plainer)


@pytest.mark.parametrize("case", ["eagle", "hydra", "speculators", *UNUSUAL])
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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hidden_size": 2 * H}, "hidden size 64, not 32"),
        ({"target_hidden_size": 2 * H}, "hidden size 64, not 32"),
        ({"vocab_size": 100}, "vocabulary of 100"),
        ({IDS: [2, 4, 9]}, f"{IDS} is .2, 4, 9., but the model has 8 layers"),
        ({"eagle_config": {IDS: [-1, 2, 4]}}, IDS),
        ({"num_aux_hidden_states": 4}, "num_aux_hidden_states is 4"),
        ({"hidden_act": "relu"}, "hidden_act is relu"),
        ({"model_type": "gemma"}, "model_type is gemma"),
        ({"attn_logit_softcapping": 30}, "attn_logit_softcapping is unknown"),
        ({"eagle_config": {"use_last_layernorm": False}}, "use_last_layernorm is False"),
        ({"rope_parameters": {"partial_rotary_factor": 0.5}}, "partial_rotary_factor is 0.5"),
        ({"rope_scaling": {"type": "spiral"}}, "rope_type spiral"),
        ({"layer_types": ["linear_attention"]}, "layer_types"),
        ({"sliding_window": 0}, "sliding_window is 0"),
        ({"norm_output": "false"}, "norm_output must be"),
        ({"norm_output": True, "eagle_config": {"norm_output": False}}, "norm_output must be"),
        ({"num_hidden_layers": 2}, "missing: .'layers.1."),
        ({"norm_before_fc": True}, "missing: .'input_norm"),
    ],
    ids=str,
)
def test_a_setting_is_refused_by_name_before_any_weight_is_read(tmp_path, model, change, message):
    config, file, weights, _ = CASES["safeailab"](model)
    drafter = make_drafter(write(tmp_path, config | change, file, weights))
    (tmp_path / file).unlink()
    with pytest.raises(ValueError, match=message):
        Engine(model, drafter, nodes=16)


def write_shards(folder, config, file, weights):
    shards = {name: f"{index % 2}-{file}" for index, name in enumerate(weights)}
    for shard in set(shards.values()):
        write(folder, config, shard, {name: tensor for name, tensor in weights.items() if shards[name] == shard})
    (folder / f"{file}.index.json").write_text(json.dumps({"weight_map": shards}))
    return folder


@pytest.mark.parametrize("file", ["model.safetensors", "pytorch_model.bin"])
def test_shards_are_read_as_one_file(tmp_path, model, file):
    config, _, weights, _ = CASES["speculators-layers"](model)
    folders = write(tmp_path / "whole", config, file, weights), write_shards(tmp_path, config, file, weights)
    whole, sharded = (first_tree(Engine(model, folder, "none", nodes=16), prompt()) for folder in folders)
    assert sharded == whole
    (tmp_path / f"1-{file}").unlink()
    with pytest.raises(ValueError, match=f"lists 1-{file}, which is not in the folder"):
        make_drafter(tmp_path)


def test_a_sharded_causal_lm_is_a_sibling(tmp_path):
    tiny_model().save_pretrained(tmp_path, max_shard_size="20KB")
    assert (tmp_path / "model.safetensors.index.json").exists()
    assert make_drafter(tmp_path).name == "sibling"


def test_a_pickle_that_cannot_be_mapped_is_read(tmp_path, model):
    config, file, weights, _ = eagle_case(model)
    torch.save(weights, write(tmp_path, config, file, {}) / file, _use_new_zipfile_serialization=False)
    assert torch.equal(Engine(model, tmp_path, nodes=16).drafter.weights["fc.bias"], weights["fc.bias"])


def test_a_borrowed_head_ignores_the_order_of_d2t(tmp_path, model):
    config, file, weights, _ = CASES["safeailab-no-head"](model)
    d2t = {"d2t": torch.randperm(VOCABULARY) - torch.arange(VOCABULARY)}
    folders = write(tmp_path / "plain", config, file, weights), write(tmp_path, config, file, weights | d2t)
    plain, shuffled = (first_tree(Engine(model, folder, "none", nodes=16), prompt()) for folder in folders)
    assert shuffled == plain


def test_a_pickle_that_would_run_code_is_refused(tmp_path, model):
    class MakesFolder:
        def __reduce__(self):
            return (tmp_path / "ran").mkdir, ()

    (tmp_path / "config.json").write_text(json.dumps(LAYER))
    (tmp_path / "pytorch_model.bin").write_bytes(pickle.dumps(MakesFolder(), protocol=2))
    with pytest.raises(ValueError, match="more than tensors"):
        Engine(model, tmp_path, nodes=16)
    assert not (tmp_path / "ran").exists()


def test_several_layers_replay_as_they_run_eagerly(tmp_path, model):
    folder = write(tmp_path, *CASES["speculators-layers"](model))
    engines = [Engine(model, folder, Ogd(budget=None), nodes=16, graphs=graphs) for graphs in (True, False)]
    for engine in engines:
        engine.generate(prompt(3), max_new_tokens=30)
    assert first_tree(engines[0], prompt()) == first_tree(engines[1], prompt())
