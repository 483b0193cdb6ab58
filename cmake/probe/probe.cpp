// Fails to compile, link or run where the compiler is too old, or where headers and libraries are of different origins.

#include <oneapi/dnnl/dnnl.h>
#include <sentencepiece_processor.h>
#include <spdlog/pattern_formatter.h>

#include <barrier>

int main() {
  const sentencepiece::SentencePieceProcessor processor;
  // spdlog's library has this function only for the version of fmt that it was compiled with.
  spdlog::pattern_formatter formatter;
  spdlog::memory_buf_t line;
  formatter.format({"probe", spdlog::level::info, "text"}, line);
  return dnnl_version()->major == DNNL_VERSION_MAJOR ? 0 : 1;
}
