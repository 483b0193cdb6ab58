include(${PROJECT_SOURCE_DIR}/cmake/layers.cmake)

# One static library for each folder, so that the build enforces which may use which. Each is compiled as one file,
# since its sources would each spend most of their time on the same headers.
function(facet_library name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/src/${name}/*.cpp)
  add_library(facet_${name} STATIC ${sources})
  facet_headers(${name})
  set_target_properties(facet_${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_features(facet_${name} PUBLIC cxx_std_20)
  target_link_libraries(facet_${name} ${ARGN})
  target_link_libraries(facet INTERFACE facet_${name})
endfunction()

# The whole library.
add_library(facet INTERFACE)
add_library(facet::facet ALIAS facet)
target_include_directories(facet INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)

facet_library(core PUBLIC fmt::fmt PRIVATE spdlog::spdlog nlohmann_json::nlohmann_json)

target_include_directories(facet_core SYSTEM PRIVATE ${XXHASH_INCLUDE_DIR})
target_link_libraries(facet_core PRIVATE ${XXHASH_LIBRARY})
target_link_options(facet_core PUBLIC ${FACET_RUNTIME_OPTION})

facet_library(data PUBLIC facet_config PRIVATE nlohmann_json::nlohmann_json OpenMP::OpenMP_CXX)
include(data/dependencies.cmake)

facet_library(ops PUBLIC facet_core)

facet_library(cpu PUBLIC facet_ops PRIVATE hwy::hwy ${FACET_DNNL_LIBRARY} OpenMP::OpenMP_CXX)
target_include_directories(facet_cpu SYSTEM PRIVATE ${FACET_DNNL_INCLUDE_DIR})
# The kernels spell out their fused multiply-adds, so that an element's bits do not depend on which copy of a loop ran.
target_compile_options(facet_cpu PRIVATE -ffp-contract=off -fno-math-errno)
# Highway includes this one again for each instruction set.
set_source_files_properties(cpu/kernels.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

facet_library(config PUBLIC facet_core PRIVATE nlohmann_json::nlohmann_json)
set_source_files_properties(config/shipped.cpp PROPERTIES
  COMPILE_DEFINITIONS FACET_SOURCE_CONFIGS="${PROJECT_SOURCE_DIR}/configs")

facet_library(model PUBLIC facet_config facet_ops facet_cpu)

facet_library(check PUBLIC facet_model)

facet_library(plan PUBLIC facet_model)

facet_library(convert PUBLIC facet_model PRIVATE nlohmann_json::nlohmann_json)

facet_library(dist PUBLIC facet_ops PRIVATE OpenMP::OpenMP_CXX ${CMAKE_DL_LIBS})

facet_library(train PUBLIC facet_dist facet_model
  PRIVATE facet_convert facet_data facet_plan nlohmann_json::nlohmann_json OpenMP::OpenMP_CXX)

facet_library(infer PUBLIC facet_data facet_dist facet_model facet_train
  PRIVATE facet_convert nlohmann_json::nlohmann_json OpenMP::OpenMP_CXX)
target_include_directories(facet_infer SYSTEM PRIVATE ${UTF8PROC_INCLUDE_DIR})
target_link_libraries(facet_infer PRIVATE ${UTF8PROC_LIBRARY})
file(GLOB python_files CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/tools/hf/[a-z]*.py)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${python_files})
set(python_modules "")
foreach(path IN LISTS python_files)
  cmake_path(GET path STEM module)
  file(READ ${path} text)
  string(APPEND python_modules "    PythonModule{\"${module}\", R\"python(${text})python\"},\n")
endforeach()
configure_file(infer/hf_sources.h.in generated/hf_sources.h @ONLY)
target_include_directories(facet_infer PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/generated)

facet_library(study PUBLIC facet_infer facet_plan PRIVATE nlohmann_json::nlohmann_json)

if(FACET_SANITIZE AND CMAKE_CXX_COMPILER_ID MATCHES "Clang")
  # The checks keep `omp simd` loops from being vectorised, and Clang would warn of it.
  foreach(name data dist)
    target_compile_options(facet_${name} PRIVATE -Wno-pass-failed)
  endforeach()
endif()

# These only read settings and issue ops. Not -O0: the linker could pick their copy of a template for a hot loop.
foreach(name check config convert infer study train)
  target_compile_options(facet_${name} PRIVATE $<$<CONFIG:Release>:-O1>)
endforeach()
