// Fails to compile, link or run where the compiler is too old, or where headers and libraries are of different origins.

#include <oneapi/dnnl/dnnl.h>
#include <sentencepiece_processor.h>
#include <spdlog/pattern_formatter.h>

#include <barrier>

// A compiler with a system root of its own does not see the system's headers, though CMake does.
#if !__has_include(<CLI/CLI.hpp>) || !__has_include(<nlohmann/json.hpp>) || !__has_include(<hwy/highway.h>)
#error "a library's headers are out of the compiler's reach"
#endif
#if defined(FACET_TESTS) && !__has_include(<catch2/catch.hpp>) && !__has_include(<catch2/catch_session.hpp>)
#error "Catch2's headers are out of the compiler's reach"
#endif

int main() {
  const sentencepiece::SentencePieceProcessor processor;
  // spdlog's library has this function only for the version of fmt that it was compiled with.
  spdlog::pattern_formatter formatter;
  spdlog::memory_buf_t line;
  formatter.format({"probe", spdlog::level::info, "text"}, line);
  return dnnl_version()->major == DNNL_VERSION_MAJOR ? 0 : 1;
}
