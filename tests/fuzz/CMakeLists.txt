# libFuzzer programs for the parsers that are our own. scripts/fuzz.sh builds this folder with Clang and runs them.
cmake_minimum_required(VERSION 3.24)
project(facet_fuzz LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
add_compile_options(-O1 -gline-tables-only -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all)
add_link_options(-fsanitize=fuzzer,address,undefined)

find_package(fmt REQUIRED)
find_package(spdlog REQUIRED)
find_package(nlohmann_json REQUIRED)

# Only what the parsers need, so that no device has to be built with the sanitisers.
set(root ${PROJECT_SOURCE_DIR}/../..)
file(GLOB sources CONFIGURE_DEPENDS ${root}/src/core/*.cpp ${root}/src/config/*.cpp ${root}/src/model/mixers/*.cpp)
add_library(parsers STATIC ${sources} ${root}/src/data/shard_formats.cpp
  ${root}/src/model/initializers.cpp ${root}/src/model/mixer.cpp ${root}/src/model/parameters.cpp
  ${root}/src/model/history.cpp ${root}/src/model/projection.cpp)
set_target_properties(parsers PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_include_directories(parsers PUBLIC ${root}/include ${root}/src)
target_compile_definitions(parsers PRIVATE FACET_SOURCE_CONFIGS="${root}/configs")
target_link_libraries(parsers PUBLIC fmt::fmt PRIVATE spdlog::spdlog nlohmann_json::nlohmann_json xxhash)

# The mixers, which read their own config sections, refer to the ops and the rest of the model. No fuzzer runs those.
file(GLOB_RECURSE ops CONFIGURE_DEPENDS ${root}/src/ops/*.cpp)
file(GLOB parts CONFIGURE_DEPENDS ${root}/src/model/parts/*.cpp)
foreach(name cpu/flops model/block model/convolution model/counting_device model/head model/mixer_kind model/model)
  list(APPEND parts ${root}/src/${name}.cpp)
endforeach()
foreach(name ops parts)
  add_library(${name} STATIC ${${name}})
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(${name} PRIVATE -O0 -g0 -fno-sanitize=all)
  target_link_libraries(${name} PRIVATE parsers)
  target_link_libraries(parsers PRIVATE ${name})
endforeach()

# The reader of tokenizer.json and its encoder. seeds.py writes the tokenizers that `encode` uses into the corpus.
find_package(simdjson REQUIRED)
set(sources added_tokens byte_level_bpe byte_level_encoder pair_merger split_pattern tokenizer_json unicode)
list(TRANSFORM sources REPLACE "(.+)" "${root}/src/data/tokenizer/\\1.cpp")
add_library(byte_level STATIC ${sources})
set_target_properties(byte_level PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_include_directories(byte_level PUBLIC ${root}/include ${root}/src)
target_link_libraries(byte_level PUBLIC fmt::fmt PRIVATE simdjson::simdjson pcre2-8 utf8proc)
foreach(name tokenizer encode)
  add_executable(fuzz_${name} ${name}.cpp)
  target_link_libraries(fuzz_${name} PRIVATE byte_level)
endforeach()
target_compile_definitions(fuzz_encode PRIVATE FACET_FUZZ_CORPUS="${PROJECT_BINARY_DIR}/corpus")

foreach(name shard safetensors config import)
  add_executable(fuzz_${name} ${name}.cpp)
  target_link_libraries(fuzz_${name} PRIVATE parsers)
endforeach()
foreach(name architectures python_json read_config)
  target_sources(fuzz_import PRIVATE ${root}/src/convert/${name}.cpp)
endforeach()
set_target_properties(fuzz_import PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

# The readers of documents and tables, without Arrow, which is not ours.
find_package(simdjson REQUIRED)
file(GLOB sources CONFIGURE_DEPENDS ${root}/src/data/documents/*.cpp)
add_executable(fuzz_documents documents.cpp ${sources}
  ${root}/src/core/csv.cpp ${root}/src/core/files.cpp ${root}/src/core/format.cpp ${root}/src/core/text.cpp
  ${root}/src/core/log.cpp)
set_target_properties(fuzz_documents PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_include_directories(fuzz_documents PRIVATE ${root}/include ${root}/src)
target_compile_definitions(fuzz_documents PRIVATE FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION)
target_link_libraries(fuzz_documents PRIVATE fmt::fmt spdlog::spdlog nlohmann_json::nlohmann_json simdjson::simdjson
  bz2 lzma z zstd)
