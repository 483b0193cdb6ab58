cmake_minimum_required(VERSION 3.24)
project(facet VERSION 0.1.0 DESCRIPTION "Pretraining with linearized 2-simplicial attention" LANGUAGES C CXX)

option(FACET_TESTS "Build the tests" OFF)
option(FACET_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(FACET_WERROR "Treat compiler warnings as errors" OFF)
set(FACET_CUDA AUTO CACHE STRING "Build the CUDA device: ON, OFF, or AUTO for wherever nvcc is found")
option(FACET_GPUSIM "Compile the CUDA device in the form that scripts/gpusim runs" OFF)

if(PROJECT_IS_TOP_LEVEL)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
  endif()
  set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
  set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
  find_program(FACET_CCACHE ccache)
  if(FACET_CCACHE)
    set(CMAKE_CXX_COMPILER_LAUNCHER ${FACET_CCACHE})
    set(CMAKE_CUDA_COMPILER_LAUNCHER ${FACET_CCACHE})
  endif()
endif()

# Kernels are vectorised by hand, so -O3 would only slow the build.
string(REPLACE "-O3" "-O2" CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}")
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

# Ops leave their optional arguments out of a designated initialiser on purpose.
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-missing-field-initializers>")
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION MATCHES "^12")
  # GCC 12 sees overlapping copies in ordinary std::string calls under C++20.
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Wno-restrict>)
elseif(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION MATCHES "^11")
  # GCC 11 sees negative lengths in std::string_view::find.
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Wno-stringop-overread>)
elseif(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # Later ones suspect every reference returned by a function that was given a temporary.
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Wno-dangling-reference>)
endif()
if(FACET_WERROR)
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Werror>)
endif()

if(FACET_SANITIZE)
  add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-fsanitize=address,undefined;-fno-sanitize-recover=all;-g1>")
  add_link_options(-fsanitize=address,undefined)
endif()

include(cmake/dependencies.cmake)
if(FACET_MISSING)
  list(JOIN FACET_MISSING ", " names)
  message(FATAL_ERROR "Missing or too old: ${names}. scripts/setup.sh provides them, with or without root. "
    "For your own copies, add their prefixes to CMAKE_PREFIX_PATH.")
endif()

include(cuda/toolkit.cmake)

add_subdirectory(src)
if(FACET_HAS_CUDA)
  add_subdirectory(cuda)
endif()
add_subdirectory(tools)
if(PROJECT_IS_TOP_LEVEL)
  include(cmake/install.cmake)
endif()

if(FACET_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
