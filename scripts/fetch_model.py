#!/usr/bin/env python3
"""Makes a GGUF file for `cxlpod bench apps` from a Llama-style model on the Hugging Face hub.

The file has the model's weights as they are published, and no tokenizer. It serves to time
llama.cpp, which feeds it random tokens, and not to produce text.
"""

import argparse
import json
import os
import re
import struct
import sys
import urllib.request
from pathlib import Path

ALIGNMENT = 32

# GGUF's numbers for the types of values and of tensors.
U32, F32, STRING = 4, 6, 8
TENSOR_F32, TENSOR_BF16 = 0, 30

SETTINGS = {
    "vocab_size": "vocab_size",
    "max_position_embeddings": "context_length",
    "hidden_size": "embedding_length",
    "intermediate_size": "feed_forward_length",
    "num_hidden_layers": "block_count",
    "num_attention_heads": "attention.head_count",
    "num_key_value_heads": "attention.head_count_kv",
}

TENSORS = {
    "model.embed_tokens": "token_embd",
    "model.norm": "output_norm",
    "lm_head": "output",
    "input_layernorm": "attn_norm",
    "post_attention_layernorm": "ffn_norm",
    "self_attn.q_proj": "attn_q",
    "self_attn.k_proj": "attn_k",
    "self_attn.v_proj": "attn_v",
    "self_attn.o_proj": "attn_output",
    "mlp.gate_proj": "ffn_gate",
    "mlp.up_proj": "ffn_up",
    "mlp.down_proj": "ffn_down",
}


def download(model: str, file: str) -> bytes:
    hub = os.environ.get("HF_ENDPOINT", "https://huggingface.co")
    try:
        with urllib.request.urlopen(f"{hub}/{model}/resolve/main/{file}", timeout=300) as reply:
            return bytes(reply.read())
    except (OSError, ValueError) as error:
        sys.exit(f"cannot get {file} of {model}: {error}")


def string(text: str) -> bytes:
    return struct.pack("<Q", len(text.encode())) + text.encode()


def padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % ALIGNMENT)


def settings_of(model: str) -> list[bytes]:
    config = json.loads(download(model, "config.json"))
    if config.get("model_type") != "llama":
        sys.exit(f"{model} is of the type {config.get('model_type')}, and only llama is read")
    values = {
        "general.architecture": struct.pack("<I", STRING) + string("llama"),
        "tokenizer.ggml.model": struct.pack("<I", STRING) + string("no_vocab"),
        "llama.attention.layer_norm_rms_epsilon": struct.pack("<If", F32, config["rms_norm_eps"]),
    }
    for theirs, ours in SETTINGS.items():
        values[f"llama.{ours}"] = struct.pack("<II", U32, config[theirs])
    return [string(key) + value for key, value in values.items()]


def gguf_name(name: str) -> str:
    parts = re.fullmatch(r"(?:model\.layers\.(\d+)\.)?(.*)\.weight", name)
    if not parts or parts[2] not in TENSORS:
        sys.exit(f"the tensor {name} is not known")
    return (f"blk.{parts[1]}." if parts[1] else "") + f"{TENSORS[parts[2]]}.weight"


def widened(weights: bytes) -> bytes:
    """A bfloat16 is the upper half of a float."""
    return b"".join(b"\0\0" + weights[at : at + 2] for at in range(0, len(weights), 2))


def convert(model: str) -> bytes:
    settings = settings_of(model)
    file = download(model, "model.safetensors")
    start = 8 + int.from_bytes(file[:8], "little")
    tensors = json.loads(file[8:start])
    tensors.pop("__metadata__", None)
    index, data = bytearray(), bytearray()
    for name, tensor in tensors.items():
        if tensor["dtype"] != "BF16":
            sys.exit(f"the tensor {name} is {tensor['dtype']}, and only BF16 is read")
        first, end = tensor["data_offsets"]
        shape, weights = tensor["shape"][::-1], file[start + first : start + end]
        # llama.cpp wants its vectors as floats.
        kind = TENSOR_F32 if len(shape) == 1 else TENSOR_BF16
        index += string(gguf_name(name))
        index += struct.pack(f"<I{len(shape)}QIQ", len(shape), *shape, kind, len(data))
        data += padded(widened(weights) if kind == TENSOR_F32 else weights)
    header = struct.pack("<4sIQQ", b"GGUF", 3, len(tensors), len(settings))
    return padded(header + b"".join(settings) + index) + data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="its name, such as HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("file", type=Path, help="the GGUF file to write")
    arguments = parser.parse_args()
    try:
        arguments.file.write_bytes(convert(arguments.model))
    except OSError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
