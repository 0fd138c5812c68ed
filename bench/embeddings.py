"""What marking does to real sentence embeddings, and which m survives a cast to float16."""

import argparse
import ast
import sysconfig
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa

import tabwm_fast as tw
from bench.common import ROOT, key_number, markdown, publish

# sentence-transformers/all-MiniLM-L6-v2, converted to ONNX.
MODEL, SAVED = "Xenova/all-MiniLM-L6-v2", ROOT / "build" / "bench" / "embeddings.npy"
TEXTS, NEIGHBOURS, TRIALS, KEY = 5000, 10, 100, key_number(0)
DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)


def texts():
    """The first paragraphs of the docstrings in Python's own library."""
    found, library = {}, Path(sysconfig.get_path("stdlib"))
    for path in sorted([*library.glob("*.py"), *library.glob("*/*.py")]):
        if not {"test", "site-packages", "lib2to3"} & set(path.relative_to(library).parts):
            for node in ast.walk(ast.parse(path.read_bytes())):
                words = (ast.get_docstring(node) or "") if isinstance(node, DOCUMENTED) else ""
                if len(words := words.split("\n\n")[0].split()) >= 6:
                    found[" ".join(words).lower()] = None
    return np.random.default_rng(0).choice(list(found), TEXTS, replace=False).tolist()


def encode(sentences):
    """As the model's card says: the mean of the tokens, normalised."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    model, vectors = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx")), []
    for sentence in sentences:
        tokens = tokenizer.encode(sentence)
        ids = np.array([tokens.ids[: sum(tokens.attention_mask)]], np.int64)
        given = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": 0 * ids}
        vectors.append(model.run(None, given)[0][0].mean(axis=0))
    return unit(np.array(vectors))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def table_of(vectors):
    return pa.table({"v": pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])})


def neighbours(vectors):
    cosines = (directions := unit(vectors.astype(float))) @ directions.T
    np.fill_diagonal(cosines, -1)
    return np.argpartition(-cosines, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]


def found(vectors, count):
    """The share of leaks of so many vectors in which the key alone finds the mark."""
    leaks = np.array_split(vectors[: TRIALS * count], min(TRIALS, len(vectors) // count))
    return f"{np.mean([tw.detect(table_of(leak), KEY).detected for leak in leaks]):.0%}"


def row(vectors, nearest, m):
    table = table_of(vectors)
    marked = tw.embed(table, KEY, tw.fit(table, "v", m=m))["v"].combine_chunks().flatten()
    marked = marked.to_numpy().reshape(vectors.shape)
    old, new = vectors.astype(float), marked.astype(float)
    kept = (neighbours(marked)[:, :, None] == nearest[:, None]).any(axis=2).mean()
    halved = marked.astype(np.float16)
    return [
        m,
        f"{np.floor((unit(old) * unit(new)).sum(axis=1).min() * 1e8) / 1e8:.8f}",
        f"{kept:.4f}",
        f"{np.abs(np.linalg.norm(new, axis=1) / np.linalg.norm(old, axis=1) - 1).max():.0e}",
        *(found(each, 1) for each in (marked, unit(marked), halved)),
        found(halved, 10),
    ]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--update-docs", action="store_true")
update = parser.parse_args().update_docs
if not SAVED.exists():
    SAVED.parent.mkdir(parents=True, exist_ok=True)
    np.save(SAVED, encode(texts()))
warnings.simplefilter("ignore", tw.TabwmWarning)
vectors = np.load(SAVED)
header = ["m", "least cosine", "10 nearest kept", "largest change of length", "found in 1 vector"]
header += ["normalised again", "as float16", "as float16, in 10"]
rows = [row(vectors, neighbours(vectors), m) for m in (20_000, 5000, 2000, 1000, 100)]
publish("robustness.md", "embeddings", markdown(header, rows), update)
