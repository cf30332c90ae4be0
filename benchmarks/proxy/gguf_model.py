"""Downloads a small Llama model from Hugging Face, and writes it in the format that llama.cpp reads.

python gguf_model.py REPOSITORY FILE, with gguf, huggingface_hub, ml_dtypes and safetensors installed.
llama.cpp's own converter does the same for any model, but needs PyTorch.
"""

import json
import sys
from pathlib import Path

import gguf
import ml_dtypes  # noqa: F401  (it gives NumPy the type of the weights)
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

repository, target = sys.argv[1:]
config, tokenizer, _, weights = (
    Path(hf_hub_download(repository, name))
    for name in ("config.json", "tokenizer.json", "tokenizer_config.json", "model.safetensors")
)
settings, words = json.loads(config.read_text()), json.loads(tokenizer.read_text())
heads = {"q_proj": settings["num_attention_heads"], "k_proj": settings["num_key_value_heads"]}

writer = gguf.GGUFWriter(target, "llama")
writer.add_block_count(settings["num_hidden_layers"])
writer.add_context_length(settings["max_position_embeddings"])
writer.add_embedding_length(settings["hidden_size"])
writer.add_feed_forward_length(settings["intermediate_size"])
writer.add_head_count(heads["q_proj"])
writer.add_head_count_kv(heads["k_proj"])
writer.add_layer_norm_rms_eps(settings["rms_norm_eps"])
writer.add_rope_freq_base(settings["rope_theta"])

vocabulary = sorted(words["model"]["vocab"], key=words["model"]["vocab"].get)
special = {token["content"] for token in words["added_tokens"]}
writer.add_tokenizer_model("gpt2")
writer.add_tokenizer_pre("smollm")
writer.add_token_list(vocabulary)
writer.add_token_types([gguf.TokenType["CONTROL" if word in special else "NORMAL"] for word in vocabulary])
gguf.SpecialVocab(config.parent, load_merges=True).add_to_gguf(writer)

names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, settings["num_hidden_layers"])
for name, tensor in load_file(weights).items():
    if count := heads.get(name.split(".")[-2]):  # llama.cpp interleaves the two halves of each head
        tensor = tensor.reshape(count, 2, -1, tensor.shape[1]).swapaxes(1, 2).reshape(tensor.shape)
    precision = "float16" if tensor.ndim > 1 else "float32"
    writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), tensor.astype(precision))
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()
