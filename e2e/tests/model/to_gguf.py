"""Downloads SmolLM2-135M-Instruct, and writes it in llama.cpp's format to the path in argv[1]."""

import json
import os
import sys
import urllib.request

import gguf
import numpy

HUB = os.environ.get("HF_ENDPOINT", "https://huggingface.co")


def download(name):
    url = f"{HUB}/HuggingFaceTB/SmolLM2-135M-Instruct/resolve/main/{name}"
    with urllib.request.urlopen(url) as response:
        return response.read()


config, tokenizer, settings = (
    json.loads(download(f"{name}.json")) for name in ["config", "tokenizer", "tokenizer_config"]
)
heads = {"q_proj": config["num_attention_heads"], "k_proj": config["num_key_value_heads"]}
writer = gguf.GGUFWriter(sys.argv[1], "llama")
writer.add_context_length(config["max_position_embeddings"])
writer.add_embedding_length(config["hidden_size"])
writer.add_block_count(config["num_hidden_layers"])
writer.add_feed_forward_length(config["intermediate_size"])
writer.add_head_count(heads["q_proj"])
writer.add_head_count_kv(heads["k_proj"])
writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
writer.add_rope_freq_base(config["rope_theta"])

vocabulary = sorted(tokenizer["model"]["vocab"], key=tokenizer["model"]["vocab"].get)
special = {token["content"] for token in tokenizer["added_tokens"]}
kinds = [gguf.TokenType.NORMAL, gguf.TokenType.CONTROL]
merges = tokenizer["model"]["merges"]
writer.add_tokenizer_model("gpt2")
writer.add_tokenizer_pre("smollm")
writer.add_token_list(vocabulary)
writer.add_token_types([kinds[token in special] for token in vocabulary])
writer.add_token_merges([pair if isinstance(pair, str) else " ".join(pair) for pair in merges])
writer.add_bos_token_id(config["bos_token_id"])
writer.add_eos_token_id(config["eos_token_id"])
writer.add_chat_template(settings["chat_template"])

weights = download("model.safetensors")
start = 8 + int.from_bytes(weights[:8], "little")
names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
for name, place in json.loads(weights[8:start]).items():
    if name == "__metadata__":
        continue
    first, last = (start + offset for offset in place["data_offsets"])
    # A bfloat16 is the upper half of a float32.
    upper = numpy.frombuffer(weights[first:last], numpy.uint16).astype(numpy.uint32)
    tensor = (upper << 16).view(numpy.float32).reshape(place["shape"])
    if count := heads.get(name.split(".")[-2]):
        # llama.cpp rotates neighbouring rows, where the model has them half a head apart.
        tensor = tensor.reshape(count, 2, -1, tensor.shape[1]).swapaxes(1, 2).reshape(tensor.shape)
    kind = numpy.float16 if tensor.ndim == 2 else numpy.float32
    writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), tensor.astype(kind))
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()
