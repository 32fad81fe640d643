"""Fine-tuning real weights, which are downloaded from huggingface.co by name.

The text is Python's own: the docstrings of its library, and its language reference. Each job is
scored by its loss on text that it has not trained on.
"""

import ast
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from jax import Array
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from jobs.job import Job, cross_entropy

PACKAGES = "asyncio email http importlib logging multiprocessing unittest xml".split()
LAYERS, HEADS, RANK = 6, 12, 8


def _download(model: str) -> tuple[dict[str, np.ndarray], Tokenizer]:
    weights = load_file(hf_hub_download(model, "model.safetensors"))
    tokenizer = Tokenizer.from_file(hf_hub_download(model, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.no_truncation()
    return weights, tokenizer


def _norm(w: dict, name: str, x: Array, epsilon: float) -> Array:
    scaled = (x - x.mean(-1, keepdims=True)) * jax.lax.rsqrt(x.var(-1, keepdims=True) + epsilon)
    return scaled * w[f"{name}.weight"] + w[f"{name}.bias"]


def _attend(q: Array, k: Array, v: Array, causal: bool) -> Array:
    heads = (x.reshape(*x.shape[:2], HEADS, -1) for x in (q, k, v))
    return jax.nn.dot_product_attention(*heads, is_causal=causal).reshape(q.shape)


def _docstrings(package: str) -> list[str]:
    files = sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py"))
    nodes = (
        n
        for f in files
        if "test" not in f.parent.parts[-2:]
        for n in ast.walk(ast.parse(f.read_bytes()))
    )
    texts = (ast.get_docstring(n) for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef))
    return sorted({" ".join(text.split()) for text in texts if text})


def encoder() -> Job:
    """All of all-MiniLM-L6-v2 and a new head tell from which of 8 packages a docstring comes."""
    weights, tokenizer = _download("sentence-transformers/all-MiniLM-L6-v2")
    weights = {k: v for k, v in weights.items() if v.dtype == np.float32 and "pooler" not in k}
    length, rng, pools = 16, np.random.default_rng(0), ([], [])
    for label, package in enumerate(PACKAGES):
        for ids in (tokenizer.encode(text).ids for text in _docstrings(package)):
            pool = pools[int(rng.random() < 0.2)]
            starts = range(1, min(len(ids) - length + 1, 200), length - 1)
            pool += [[label, ids[0], *ids[i : i + length - 1]] for i in starts]
    train, fresh = np.array(pools[0]), rng.permutation(pools[1])[:384]

    def loss(w: dict, rows: Array) -> Array:
        def dense(name: str, x: Array) -> Array:
            return x @ w[f"{name}.weight"].T + w[f"{name}.bias"]

        x = w["embeddings.word_embeddings.weight"][rows[:, 1:]]
        x += w["embeddings.position_embeddings.weight"][:length]
        x = _norm(
            w, "embeddings.LayerNorm", x + w["embeddings.token_type_embeddings.weight"][0], 1e-12
        )
        for layer in (f"encoder.layer.{i}" for i in range(LAYERS)):
            q, k, v = (dense(f"{layer}.attention.self.{n}", x) for n in ("query", "key", "value"))
            x += dense(f"{layer}.attention.output.dense", _attend(q, k, v, False))
            x = _norm(w, f"{layer}.attention.output.LayerNorm", x, 1e-12)
            hidden = jax.nn.gelu(dense(f"{layer}.intermediate.dense", x), approximate=False)
            x = _norm(
                w, f"{layer}.output.LayerNorm", x + dense(f"{layer}.output.dense", hidden), 1e-12
            )
        return cross_entropy(dense("head", x.mean(1)), rows[:, 0])

    def start(key: Array) -> dict:
        head = {"head.weight": 0.02 * jax.random.normal(key, (8, 384)), "head.bias": jnp.zeros(8)}
        return weights | head

    def batches(rng: np.random.Generator) -> np.ndarray:
        return np.resize(rng.permutation(train), (150, 16, length + 1))

    return Job(start, batches, loss, lambda w: loss(w, fresh), 1e-4)


def _language_model(adapters: bool) -> Job:
    weights, tokenizer = _download("distilbert/distilgpt2")
    weights = {k.removeprefix("transformer."): v for k, v in weights.items() if v.ndim < 3}
    text = np.array(tokenizer.encode(" ".join(" ".join(sorted(set(topics.values()))).split())).ids)
    # The softmax covers only the words that the text has, which makes a step a third quicker.
    words, text = np.unique(text, return_inverse=True)
    table, length = weights.pop("wte.weight")[words], 32
    windows = text[: len(text) // (length + 1) * (length + 1)].reshape(-1, length + 1)
    fresh, train = np.split(np.random.default_rng(0).permutation(windows), [64])
    blocks = {k: v for k, v in weights.items() if k.startswith("h.")}

    def loss(trained: dict, rows: Array) -> Array:
        w = weights | trained

        def dense(name: str, x: Array) -> Array:
            low_rank = x @ w[f"{name}.down"] @ w[f"{name}.up"] if f"{name}.up" in w else 0
            return x @ w[f"{name}.weight"] + w[f"{name}.bias"] + low_rank

        x = jnp.asarray(table)[rows[:, :-1]] + w["wpe.weight"][:length]
        for layer in (f"h.{i}" for i in range(LAYERS)):
            qkv = dense(f"{layer}.attn.c_attn", _norm(w, f"{layer}.ln_1", x, 1e-5))
            x += dense(f"{layer}.attn.c_proj", _attend(*jnp.split(qkv, 3, axis=-1), True))
            hidden = dense(f"{layer}.mlp.c_fc", _norm(w, f"{layer}.ln_2", x, 1e-5))
            x += dense(f"{layer}.mlp.c_proj", jax.nn.gelu(hidden))
        return cross_entropy(_norm(w, "ln_f", x, 1e-5) @ table.T, rows[:, 1:])

    def start(key: Array) -> dict:
        if not adapters:
            return blocks
        names = [f"h.{i}.attn.{part}" for i in range(LAYERS) for part in ("c_attn", "c_proj")]
        downs = jax.random.normal(key, (len(names), 768, RANK)) / 768**0.5
        ups = {f"{n}.up": jnp.zeros((RANK, len(blocks[f"{n}.bias"]))) for n in names}
        return ups | {f"{name}.down": down for name, down in zip(names, downs, strict=True)}

    def batches(rng: np.random.Generator) -> np.ndarray:
        return np.resize(rng.permutation(train), (100, 4, length + 1))

    return Job(start, batches, loss, lambda w: loss(w, fresh), 1e-3 if adapters else 1e-4)


def whole_language_model() -> Job:
    """All of distilgpt2's blocks learn the language reference."""
    return _language_model(adapters=False)


def adapters() -> Job:
    """Low-rank adapters on distilgpt2's attention learn the same text."""
    return _language_model(adapters=True)
