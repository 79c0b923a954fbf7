"""Tiny draft heads made of transformers' own classes, saved as their publishers save them, and run as oracles."""

import copy
import json

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from transformers import Gemma4AssistantConfig, Gemma4AssistantForCausalLM, Gemma4TextConfig
from transformers.cache_utils import MtpCache
from transformers.modeling_layers import MtpModel
from transformers.models.muse_glimmer_assistant import MuseGlimmerAssistantConfig, MuseGlimmerAssistantModel

from onlinespec_fast.drafters.pretrained import host_search
from onlinespec_fast.drafters.pretrained.device_search import DeviceSearch
from onlinespec_fast.drafters.pretrained.host_search import HostSearch


@torch.no_grad()
def randomise(module):
    """Gives every gain a value of its own, which float16 holds exactly, so that none can stand for another."""
    for name, tensor in module.state_dict().items():
        if tensor.is_floating_point():
            is_gain = "norm" in name or "layer_scalar" in name
            tensor.copy_(
                (tensor + torch.randn_like(tensor) * 0.2 if is_gain else torch.randn_like(tensor) * 0.15).half()
            )
    return module.eval()


def write(folder, config, tensors):
    folder.mkdir(exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config))
    save_file(
        {name: each.detach().contiguous().clone() for name, each in tensors.items()}, folder / "model.safetensors"
    )
    return folder


class SiblingOracle:
    def __init__(self, model):
        self.module = model

    def logits(self, texts, paths):
        """Returns the logits [batch, 1 + depth, vocabulary] after each text, and after each token of its path."""
        tokens = torch.cat([texts, paths], 1).clamp(max=self.module.config.vocab_size - 1)
        return self.module(tokens).logits[:, texts.shape[1] - 1 :]


class MtpOracle:
    def __init__(self, target):
        assert target.config.layer_types[-1] == "full_attention"  # else MtpModel picks the wrong kind of norm
        target.config.num_mtp_layers, target.config.mtp_layer_types = 1, ["full_attention"]
        self.target, self.whole = target, MtpModel(copy.deepcopy(target), 1).eval()
        self.whole.tie_with_main_model(target)
        self.module = randomise(self.whole.layers[0])

    def logits(self, texts, paths):
        with torch.no_grad():
            states = self.target.model(texts[:, :-1]).last_hidden_state
        cache, tokens, found = MtpCache(config=self.whole.config), texts[:, 1:], []
        positions = torch.arange(1, texts.shape[1]).expand_as(tokens)
        for depth in range(1 + paths.shape[1]):
            states = self.whole.forward_layer(0, states, positions, cache, input_ids=tokens)[:, -1:]
            tokens, positions = paths[:, depth : depth + 1], positions[:, -1:] + 1
            found.append(self.target.lm_head(states))
        return torch.cat(found, 1)

    def save(self, folder, splits_experts=False):
        """Saves the target, with the head among its tensors."""
        self.target.save_pretrained(folder)
        names = {"eh_proj": "fc", "enorm": "pre_fc_norm_embedding", "hnorm": "pre_fc_norm_hidden", "post_norm": "norm"}
        tensors, config = load_file(folder / "model.safetensors"), json.loads((folder / "config.json").read_text())
        for name, tensor in self.module.state_dict().items():
            first, _, rest = name.partition(".")
            tensors[f"mtp.{names.get(first, 'layers.0')}.{rest}"] = tensor
        if splits_experts:
            gate_up, down = (tensors.pop(f"mtp.layers.0.mlp.experts.{part}_proj") for part in ("gate_up", "down"))
            for part, stack in zip(("gate", "up", "down"), (*gate_up.chunk(2, 1), down), strict=True):
                tensors |= {f"mtp.layers.0.mlp.experts.{i}.{part}_proj.weight": each for i, each in enumerate(stack)}
        return write(folder, config | {"mtp_num_hidden_layers": 1}, tensors)


class AssistantOracle:
    def __init__(self, target, hidden_size=16, **options):
        full = target.config.per_layer_config[len(target.config.layer_types) - 1]
        sliding, own = target.config.per_layer_config[0], {"head_dim": full.head_dim}
        text = Gemma4TextConfig(
            vocab_size=target.config.vocab_size,
            hidden_size=hidden_size,
            intermediate_size=2 * hidden_size,
            num_hidden_layers=3,
            layer_types=["sliding_attention"] * 2 + ["full_attention"],
            num_attention_heads=2,
            num_key_value_heads=sliding.num_key_value_heads,
            head_dim=sliding.head_dim,
            per_layer_config={2: own | {"num_key_value_heads": full.num_key_value_heads}},
            sliding_window=target.config.sliding_window,
            hidden_size_per_layer_input=0,
            vocab_size_per_layer_input=0,
            num_kv_shared_layers=3,
        )
        config = Gemma4AssistantConfig(text_config=text, backbone_hidden_size=target.config.hidden_size, **options)
        self.target, self.module = target, randomise(Gemma4AssistantForCausalLM(config))
        self.module.model.norm.weight.data *= 4  # or its guesses would be too even for a tree to get deep
        if self.module.masked_embedding is not None:
            self.module.masked_embedding.token_ordering.copy_(torch.randperm(text.vocab_size))

    def logits(self, texts, paths):
        with torch.no_grad():
            output = self.target.model(texts[:, :-1], return_shared_kv_states=True)
        shared, states, found = dict(output.shared_kv_states), output.last_hidden_state[:, -1:], []
        # Its own mask would admit one key more than the window.
        window = self.target.config.sliding_window
        shared["sliding_attention"] = tuple(each[:, :, -window:] for each in shared["sliding_attention"])
        for tokens in torch.cat([texts[:, -1:], paths], 1).split(1, 1):
            inputs = torch.cat([self.target.get_input_embeddings()(tokens), states], -1)
            positions = torch.full_like(tokens, texts.shape[1] - 1)
            output = self.module(inputs_embeds=inputs, position_ids=positions, shared_kv_states=shared)
            states = output.last_hidden_state
            found.append(output.logits)
        return torch.cat(found, 1)

    def save(self, folder):
        self.module.save_pretrained(folder)
        return folder


class DFlashOracle:
    def __init__(self, target, layer_ids=(0, 2), window=None, is_causal=None):
        """With a `window`, its first layer slides."""
        sizes = ("hidden_size", "intermediate_size", "num_attention_heads", "vocab_size")
        self.settings = {name: getattr(target.config, name) for name in sizes}
        self.settings |= {"num_hidden_layers": 2, "num_key_value_heads": 2, "rms_norm_eps": 1e-4}
        self.settings |= {"head_dim": target.config.hidden_size // 4, "max_position_embeddings": 512}
        self.settings |= {"rope_parameters": {"rope_type": "default", "rope_theta": 500.0}}
        self.settings["layer_types"] = ["sliding_attention" if window else "full_attention", "full_attention"]
        self.own = {"block_size": 6, "mask_token_id": 3, "target_layer_ids": list(layer_ids)}
        self.target, self.window, self.is_causal = target, window, is_causal
        self.module = randomise(MuseGlimmerAssistantModel(MuseGlimmerAssistantConfig(**self.settings, **self.own)))

    def _masks(self, length):
        """As in z-lab's class, sliding layers are causal and full ones are not, unless `is_causal` says otherwise."""
        keys = torch.arange(length + self.own["block_size"])
        ahead, masks = keys - keys[length:, None], {}
        for kind, window in (("full_attention", None), ("sliding_attention", self.window)):
            is_causal = window is not None if self.is_causal is None else self.is_causal
            hidden = (ahead > 0) & is_causal | (ahead <= -(window or len(keys)))
            masks[kind] = torch.zeros(hidden.shape).masked_fill(hidden, -torch.inf)[None, None]
        return masks

    def logits(self, texts, paths):
        with torch.no_grad():
            streams = self.target(texts[:, :-1], output_hidden_states=True, tie_last_hidden_states=False).hidden_states
        context = torch.cat([streams[layer + 1] for layer in self.own["target_layer_ids"]], -1)
        block = F.pad(texts[:, -1:], (0, self.own["block_size"] - 1), value=self.own["mask_token_id"])
        inputs = self.target.get_input_embeddings()(block), context, self._masks(context.shape[1])
        return self.target.lm_head(self.module(*inputs).last_hidden_state[:, 1 : 2 + paths.shape[1]])

    def save(self, folder, **stated):
        tensors = {
            name.replace("encoder.output_norm_enc", "hidden_norm").removeprefix("encoder."): each
            for name, each in self.module.state_dict().items()
        }
        config = self.settings | {"architectures": ["DFlashDraftModel"], "model_type": "qwen3"}
        config |= {"dflash_config": self.own, "num_target_layers": self.target.config.num_hidden_layers}
        config |= {"use_sliding_window": bool(self.window), "sliding_window": self.window}
        return write(
            folder, config | ({} if self.is_causal is None else {"is_causal": self.is_causal}) | stated, tensors
        )


def drafts_of(engine, run):
    """Calls `run`, and returns (text, path, tokens, log-probabilities) for each node that the drafter has scored.

    Steps cost nothing meanwhile, so that even a random drafter's trees get deep.
    """
    step, drafts, tokens_by_slot = HostSearch.run, [], {}

    def watched(steps, batch, index, is_first):
        found = step(steps, batch, index, is_first)
        nodes, block = (
            steps._frame(batch.rows, steps.widths[index]).upload.staged["nodes"],
            engine.drafter.network.block,
        )
        for row, sequence in enumerate(batch.sequences):
            text, results = list(sequence.tokens), torch.from_numpy(found[row]).chunk(2, 1)
            drafts.extend((text, [0] * depth, results[0][depth].long(), results[1][depth]) for depth in range(block))
            root = max(sequence.length - engine.drafter.network.lag, 0) - steps._cache.length(sequence)
            for column, (token, ancestors, slot, _) in enumerate(nodes[:, row].T.tolist()):
                tokens_by_slot[row, slot] = token
                if ancestors and slot >= root and not block:
                    path = [tokens_by_slot[row, above] for above in range(root + 1, 64) if ancestors >> above & 1]
                    drafts.append((text, path, results[0][column].long(), results[1][column]))
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(HostSearch, "run", watched)
        patch.setattr(host_search, "_STEP_PRICE", 0)
        patch.setattr(host_search, "_NODE_PRICE", 0)
        run()
    return drafts


def device_drafts_of(engine, run):
    """Like `drafts_of`, for a greedy search on the device. Its candidates' reach gives their log-probabilities."""
    prepare, drafts = DeviceSearch.prepare, []

    def watched(search, batch, plan):
        draft, count = prepare(search, batch, plan), search._scorer.count
        for sequence, (nodes, _, tokens, reach, _) in zip(
            batch.sequences, zip(*search._state(batch.rows), strict=True), strict=False
        ):
            text, tokens, reach = list(sequence.tokens), tokens.cpu().clone(), F.pad(reach.cpu(), (1, 0), value=1.0)
            if search._paths:
                parents = search._paths[2].cpu()
                paths, groups = {0: []}, {parent: (parents == parent).nonzero()[:, 0] for parent in parents.tolist()}
                for parent, children in groups.items():
                    paths |= {1 + child: [*paths[parent], 0] for child in children.tolist()}
                found = [
                    (paths[parent], children, parent) for parent, children in groups.items() if reach[1 + children[0]]
                ]
            else:
                found = [
                    (
                        [int(nodes[0, above]) for above in range(1, 63) if ancestors >> above & 1],
                        torch.arange(count) + slot * count,
                        origin,
                    )
                    for slot, (_, _, ancestors, _, origin) in enumerate(nodes.T.tolist())
                    if ancestors
                ]
            drafts.extend(
                (text, path, tokens[own], (reach[1 + own] / reach[above]).log()) for path, own, above in found
            )
        return draft

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DeviceSearch, "prepare", watched)
        run()
    return drafts


@torch.no_grad()
def check_drafts(drafts, oracle, tolerance=2e-3, most=60, depths=frozenset({0, 1, 2})):
    """Compares an even sample of the drafts at each depth with the oracle's. The `depths` must be among them."""
    found = {len(path) for _, path, _, _ in drafts}
    assert found >= depths
    for depth in found:
        alike = [each for each in drafts if len(each[1]) == depth]
        for text, path, tokens, logprobs in alike[:: -(-len(alike) * len(found) // most)]:
            expected = oracle.logits(torch.tensor([text]), torch.tensor([path], dtype=torch.int64))[0, -1].log_softmax(
                0
            )
            torch.testing.assert_close(logprobs, expected[tokens], atol=tolerance, rtol=0)
            torch.testing.assert_close(logprobs, expected.topk(len(tokens)).values, atol=tolerance, rtol=0)
