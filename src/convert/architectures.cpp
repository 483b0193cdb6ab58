#include "convert/architectures.h"

namespace facet {
namespace {

// The defaults in which the architectures with attention differ.
struct DecoderDefaults {
  int64_t vocab_size = 0;
  int64_t ffn_width = 0;
  int64_t heads = 0;
  Json kv_heads;
  Json head_dim;
};

Architecture decoder(const char* name, const char* model_type, const char* model_class, LayerScheme layers,
                     const DecoderDefaults& defaults) {
  return {.name = name,
          .model_type = model_type,
          .model_class = model_class,
          .layers = layers,
          .keys = {{"vocab_size", "vocab_size", defaults.vocab_size},
                   {"hidden_size", "d_model", 4096},
                   {"num_hidden_layers", "n_layers", 32},
                   {"intermediate_size", "ffn_width", defaults.ffn_width},
                   {"rms_norm_eps", "norm_eps", 1e-6},
                   {"tie_word_embeddings", "tie_embeddings", false},
                   {"num_attention_heads", "attention.heads", defaults.heads},
                   {"num_key_value_heads", "attention.kv_heads", defaults.kv_heads},
                   {"head_dim", "attention.head_dim", defaults.head_dim},
                   {"rope_theta", "attention.rope_base", 10000.0}},
          .required = {{"hidden_act", "silu"}, {"attention_bias", false}, {"mlp_bias", false}},
          .tensors = {{"", "input_layernorm.", {"mixer_norm."}},
                      {"", "post_attention_layernorm.", {"mlp_norm."}},
                      {"attention", "self_attn.", {"mixer."}}}};
}

Architecture llama() {
  return decoder("Llama", "llama", "LlamaForCausalLM", LayerScheme::kAttention, {32000, 11008, 32, nullptr, nullptr});
}

Architecture mistral() {
  return decoder("Mistral", "mistral", "MistralForCausalLM", LayerScheme::kOneWindow, {32000, 14336, 32, 8, nullptr});
}

Architecture qwen3() {
  Architecture qwen =
      decoder("Qwen3", "qwen3", "Qwen3ForCausalLM", LayerScheme::kLateWindows, {151936, 22016, 32, 32, 128});
  qwen.implied["attention.qk_norm"] = true;
  return qwen;
}

Architecture qwen3_5() {
  Architecture qwen = decoder("Qwen3.5", "qwen3_5_text", "Qwen3_5ForCausalLM", LayerScheme::kDeltaIntervals,
                              {248320, 12288, 16, 4, 256});
  qwen.keys.insert(qwen.keys.end(), {{"partial_rotary_factor", "attention.rope_fraction", 0.25},
                                     {"linear_num_key_heads", "gated_deltanet.heads", 16},
                                     {"linear_key_head_dim", "gated_deltanet.head_dim", 128},
                                     {"linear_num_value_heads", "gated_deltanet.value_heads", 32},
                                     {"linear_value_head_dim", "gated_deltanet.value_dim", 128},
                                     {"linear_conv_kernel_dim", "gated_deltanet.conv_size", 4}});
  qwen.required["attn_output_gate"] = true;
  qwen.implied = {{"attention.qk_norm", true}, {"attention.gate", "channel"}};
  const std::string delta = "gated_deltanet";
  qwen.tensors.insert(
      qwen.tensors.begin(),
      {{"attention", "self_attn.q_proj.weight", {"mixer.q_proj.weight", "mixer.gate_proj.weight"}, true},
       {delta, "linear_attn.in_proj_qkv.weight", {"mixer.q_proj.weight", "mixer.k_proj.weight", "mixer.v_proj.weight"}},
       {delta,
        "linear_attn.conv1d.weight",
        {"mixer.q_conv1d.weight", "mixer.k_conv1d.weight", "mixer.v_conv1d.weight"}},
       {delta, "linear_attn.in_proj_z.", {"mixer.g_proj."}},
       {delta, "linear_attn.in_proj_a.", {"mixer.a_proj."}},
       {delta, "linear_attn.in_proj_b.", {"mixer.b_proj."}},
       {delta, "linear_attn.norm.", {"mixer.o_norm."}},
       {delta, "linear_attn.out_proj.", {"mixer.o_proj."}},
       {delta, "linear_attn.", {"mixer."}}});
  qwen.norms_less_one = true;
  return qwen;
}

Architecture mamba2() {
  return {.name = "Mamba-2",
          .model_type = "mamba2",
          .model_class = "Mamba2ForCausalLM",
          .layers = LayerScheme::kMamba2,
          .keys = {{"vocab_size", "vocab_size", 32768},
                   {"hidden_size", "d_model", 4096},
                   {"num_hidden_layers", "n_layers", 64},
                   {"layer_norm_epsilon", "norm_eps", 1e-5},
                   {"tie_word_embeddings", "tie_embeddings", false},
                   {"num_heads", "mamba2.heads", 128},
                   {"head_dim", "mamba2.head_dim", 64},
                   {"state_size", "mamba2.state", 128},
                   {"n_groups", "mamba2.groups", 8},
                   {"conv_kernel", "mamba2.conv_size", 4}},
          .required = {{"hidden_act", "silu"}, {"use_bias", false}, {"use_conv_bias", true}, {"rms_norm", true}},
          .implied = {{"ffn_width", 0}},
          .root = "backbone.",
          .tensors = {{"", "embeddings.", {"embed_tokens."}},
                      {"", "norm_f.", {"norm."}},
                      {"", "norm.", {"mixer_norm."}},
                      {"", "mixer.norm.", {"mixer.o_norm."}},
                      {"", "mixer.out_proj.", {"mixer.o_proj."}}}};
}

}  // namespace

const std::vector<Architecture>& architectures() {
  static const std::vector<Architecture> kAll{llama(), mistral(), qwen3(), qwen3_5(), mamba2()};
  return kAll;
}

const Architecture& own_architecture() {
  static const Architecture kOwn{.name = "Facet", .model_type = "facet", .model_class = "FacetForCausalLM"};
  return kOwn;
}

}  // namespace facet
