# Where libraries are looked for: first those that scripts/setup.sh provided, then the usual CMAKE_PREFIX_PATH, the
# active conda environment and loaded modules, and last the system.

cmake_path(GET CMAKE_CURRENT_LIST_DIR PARENT_PATH facet_root)
set(FACET_LIBRARIES_ROOT ${facet_root}/.deps/libraries CACHE PATH "Libraries to use before any others")
list(PREPEND CMAKE_PREFIX_PATH ${FACET_LIBRARIES_ROOT})

# A program that takes one library from a conda environment also gets the C++ runtime there, so that must not be older
# than the compiler's. The runtime's file name holds its version.
if(IS_DIRECTORY "$ENV{CONDA_PREFIX}")
  execute_process(COMMAND ${CMAKE_CXX_COMPILER} -print-file-name=libstdc++.so
    OUTPUT_VARIABLE ours OUTPUT_STRIP_TRAILING_WHITESPACE)
  set(theirs $ENV{CONDA_PREFIX}/lib/libstdc++.so.6)
  foreach(runtime ours theirs)
    file(REAL_PATH ${${runtime}} ${runtime})
    string(REGEX MATCH "6\\.[0-9.]+$" ${runtime} ${${runtime}})
  endforeach()
  if(theirs AND theirs VERSION_LESS ours)
    message(STATUS "Passing over $ENV{CONDA_PREFIX}, whose C++ runtime is older than the compiler's")
    list(APPEND CMAKE_IGNORE_PREFIX_PATH $ENV{CONDA_PREFIX})
    list(APPEND CMAKE_IGNORE_PATH $ENV{CONDA_PREFIX}/bin)
  else()
    list(APPEND CMAKE_PREFIX_PATH $ENV{CONDA_PREFIX})
  endif()
endif()

# Some modules set only the compiler's variables.
cmake_path(CONVERT "$ENV{LIBRARY_PATH}" TO_CMAKE_PATH_LIST folders NORMALIZE)
foreach(folder IN LISTS folders)
  if(folder MATCHES "^(/.+)/lib(64)?/?$")
    list(APPEND CMAKE_PREFIX_PATH ${CMAKE_MATCH_1})
  endif()
endforeach()
