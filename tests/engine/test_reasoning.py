import copy
import re
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F

from onlinespec_fast.learners import Ogd
from onlinespec_fast.reasoning import LlmJudge, LookaheadReasoner
from onlinespec_fast.reasoning.answers import is_correct
from onlinespec_fast.reasoning.judges import check_judge, exact_match, same_numbers
from onlinespec_fast.reasoning.preferences import MAX_PAIR_TOKENS, Pair, dpo_loss, groups_of, margins
from tiny import prompt, tiny_model


class Letters:
    """Eight distinct letters, with token 7 as the blank line that ends a step."""

    pieces = ("a", "b", "c", "d", "e", "f", "g", "\n\n", "<think>", "</think>")

    def decode(self, tokens, **options):
        return "".join(self.pieces[token] for token in tokens)

    def encode(self, text, **options):
        return [9, 7] if "</think>" in text else []


@pytest.fixture(scope="module")
def model():
    return next(
        model
        for model in (tiny_model(vocab_size=10, seed=seed) for seed in range(50))
        if 5 <= (text := model.generate(QUESTION, max_new_tokens=40)[0, 5:].tolist()).count(7) <= 12
        and not {8, 9} & set(text)
    )


QUESTION = prompt(5, vocabulary=7)


def reasoner(model, draft, **options):
    return LookaheadReasoner(model, Letters(), draft, **{"method": "lr", "step_tokens": 12, "depth": 3} | options)


@pytest.mark.parametrize("same_draft", [True, False])
def test_exact_matches_reproduce_the_target(model, same_draft):
    result = reasoner(model, model if same_draft else tiny_model(vocab_size=10, seed=99)).generate(QUESTION, 40)
    assert result.tokens == model.generate(QUESTION, max_new_tokens=40)[0, 5:].tolist()
    assert result.rounds == (-(-result.steps // 4) if same_draft else result.steps - result.accepted_steps)
    assert (result.accepted_steps > result.steps / 2) == same_draft
    assert result.rejected_steps == (0 if same_draft else result.rounds)


def test_an_accepted_step_keeps_the_drafts_words(model):
    draft, asked = tiny_model(vocab_size=10, seed=99), []
    draft.lm_head.weight.data[8:] = 0
    result = reasoner(model, draft, judge=lambda *steps: asked.append(steps) or True).generate(QUESTION, 40)
    ours, theirs = (
        Letters().decode(each.generate(QUESTION, max_new_tokens=12)[0, 5:].tolist()) for each in (draft, model)
    )
    assert ours.startswith(asked[0][0])
    assert theirs.startswith(asked[0][1])
    assert result.text.startswith(asked[0][0])
    assert not result.text.startswith(asked[0][1])


class Spelling(Letters):
    def __init__(self, pieces):
        self.pieces = pieces

    def encode(self, text, **options):
        return [self.pieces.index(piece) for piece in re.findall("|".join(self.pieces), text)]


@pytest.mark.parametrize("same_draft", [True, False])
def test_the_draft_may_have_another_tokenizer(model, same_draft):
    draft = copy.deepcopy(model) if same_draft else tiny_model(vocab_size=10, seed=99)
    for matrix in (draft.lm_head.weight, draft.model.embed_tokens.weight):
        matrix.data = matrix.data.flip(0)
    tokenizers = Spelling(Letters.pieces), Spelling(Letters.pieces[::-1])
    both = LookaheadReasoner(model, tokenizers[0], draft, draft_tokenizer=tokenizers[1], step_tokens=12)
    result = both.generate(QUESTION, 40)
    assert result.tokens == model.generate(QUESTION, max_new_tokens=40)[0, 5:].tolist()
    assert (result.accepted_steps > result.steps / 2, not both._pairs) == (same_draft, same_draft)
    text = tokenizers[0].decode(QUESTION[0].tolist() + result.tokens)
    assert all(text.startswith(tokenizers[1].decode(pair.context + pair.chosen)) for pair in both._pairs)


def test_a_judge_is_checked_on_known_pairs():
    assert re.findall(r"\d", check_judge(exact_match)) == ["0", "5", "0", "5"]
    assert re.findall(r"\d", check_judge(lambda draft, target: "60" in draft)) == ["1", "5", "1", "5"]
    assert re.findall(r"\d", check_judge(same_numbers)) == ["4", "5", "1", "5"]


@pytest.mark.parametrize(
    ("draft", "target", "verdict"),
    [
        ("It costs $1,200.", "So 600 * 2 = 1200.00 dollars.", True),
        ("Step 3: she has 8.", "2. That leaves 10 - 2 = 8.", True),
        ("So 3 + 9 = 12.", "So 5 + 7 = 12.", False),
        ("She has 12 - 5.", "She has 12 - 5 = 7.", False),
        ("1. Add them.\n2. Halve it.", "1. Count the cats.\n2. Feed them.", False),
        ("**Step 1:** add them.", "**Step 1:** count the cats.", False),
        ("3 * 6\n= 19.\n\n", "3 * 6\n= 18.\n\n", False),
        ("It is 4.", "", False),
    ],
)
def test_the_numbers_judge(draft, target, verdict):
    assert same_numbers(draft, target) is verdict


def test_the_thinking_budget_closes_the_thought(model):
    question = torch.cat([torch.tensor([[8]]), QUESTION], 1)
    result = reasoner(model, model, thinking_budget=6).generate(question, 20, suppress_tokens=[8, 9])
    assert result.tokens[6:8] == [9, 7]
    assert len(result.tokens) == 20


def test_dpo_loss_and_gradient_match_the_equation(model):
    draft = tiny_model(vocab_size=10, seed=99)
    # The second pair goes on from the first one's chosen step, and its two steps start alike.
    student, pairs = reasoner(model, draft).student, [Pair([1, 2, 3], [4, 5, 7], [6, 7])]
    pairs += [Pair([1, 2, 3, 4, 5, 7], [2, 2, 3, 7], [2, 2, 7]), Pair([5], [1], [2, 3])]

    def margin(policy, context, *steps):
        logits = [policy(torch.tensor([context + step])).logits[0, len(context) - 1 : -1] for step in steps]
        chosen, rejected = map(partial(F.cross_entropy, reduction="sum"), logits, map(torch.tensor, steps))
        return rejected - chosen

    own, references = (torch.stack([margin(policy, *pair) for pair in pairs]) for policy in (draft, model))
    expected = -F.logsigmoid(0.1 * own - 0.1 * references.detach()).sum()
    weights = {name: tensor.clone().requires_grad_() for name, tensor in student.weights.items()}
    loss, name = dpo_loss(student, pairs, references.detach(), 0.1, weights), "layers.0.mlp.up_proj.weight"
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(
        torch.autograd.grad(loss, weights[name]), torch.autograd.grad(expected, draft.model.get_parameter(name))
    )


def test_pairs_share_a_pass_while_they_continue_one_text_and_fit():
    first, second, other = Pair([1], [2], [3]), Pair([1, 2], [4], [5]), Pair([2], [4], [5])
    long = Pair([2, 4], [6] * (MAX_PAIR_TOKENS // 2), [7] * (MAX_PAIR_TOKENS // 2 - 2))
    assert groups_of([first, second, other, long]) == [[first, second], [other], [long]]


@pytest.mark.parametrize("method", ["osd-lr", "online-lr"])
def test_learning_prefers_the_corrections(model, method):
    learning = reasoner(model, "small-lm:1", method=method, learner=Ogd(rate=3e-3, chunk=2, epochs=15))
    first = learning.generate(QUESTION, 40)
    pairs, student = list(learning._pairs), learning.student
    before = margins(student, student.weights, pairs).sum()
    assert all(
        pair.context + pair.chosen == (QUESTION[0].tolist() + first.tokens)[: len(pair.context + pair.chosen)]
        for pair in pairs
    )
    assert (first.updates, learning.generate(QUESTION, 40).updates > 0) == (0, True)
    assert margins(student, student.weights, pairs).sum() > before + 1
    assert learning.generate(QUESTION, 40).tokens == first.tokens


@pytest.mark.parametrize(("word", "verdict"), [(" Yes", True), ("no", False), ("Maybe", False)])
def test_the_llm_judge_accepts_only_a_yes(model, word, verdict):
    class Tokenizer(SimpleNamespace):
        def __call__(self, text, **options):
            assert "2 + 2 = 4" in text
            assert "four" in text
            return {"input_ids": QUESTION[0].tolist()}

    assert LlmJudge(model, Tokenizer(chat_template=None, decode=lambda tokens: word))("2 + 2 = 4", "four") is verdict


@pytest.mark.parametrize(
    ("text", "answer", "correct"),
    [("so 3 + 4 = 7.", "7", True), (r"\boxed{1,200} of 5", 1200, True), ("10-3", "#### 3", True), ("none", "0", False)],
)
def test_answers(text, answer, correct):
    assert is_correct(text, answer) is correct
