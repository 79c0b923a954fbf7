import pytest

from onlinespec_fast import Engine
from running_server import running_server, wait_until
from tiny import TOOL_TEMPLATE, byte_tokenizer, tiny_model

END = 2


def pytest_itemcollected(item):
    """The client calls /v1/completions deprecated, and the tests' template renders calls in no model's form."""
    item.add_marker(pytest.mark.filterwarnings("ignore:deprecated", "ignore:this model's own form of tool calls"))


@pytest.fixture(scope="module")
def model():
    """It writes printable characters alone, since stray bytes would all decode alike and hide a difference."""
    model = tiny_model("qwen2", vocab_size=260, eos_token_id=END, initializer_range=0.5)
    model.lm_head.weight.data[:3] = model.lm_head.weight.data[97:] = 0
    return model


@pytest.fixture(scope="module")
def tokenizer():
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = TOOL_TEMPLATE
    return tokenizer


@pytest.fixture(scope="module")
def engine(model):
    return Engine(model, nodes=8)


@pytest.fixture(scope="module")
def server(engine, tokenizer):
    with running_server(engine, tokenizer, running=16, waiting=2) as served:
        yield served


@pytest.fixture
def client(server):
    yield server[0]
    wait_until(lambda: server[1].taken == server[1].running == 0)


@pytest.fixture
def says(engine, tokenizer, monkeypatch):
    """Makes the model write a given text, and collects the prompts that it is shown."""

    def force(text):
        wanted, shown = [*tokenizer.encode(text), END], []

        def complete(input_ids, **settings):
            shown.append(tokenizer.decode(input_ids[0]))
            allowed = {"prefix_allowed_tokens_fn": lambda _, ids: [wanted[min(len(ids) - input_ids.shape[1], last)]]}
            return Engine.complete(engine, input_ids, **settings, **allowed)

        last = len(wanted) - 1
        monkeypatch.setattr(engine, "complete", complete)
        return shown

    return force
