cmake_minimum_required(VERSION 3.24)
project(min_gru LANGUAGES CXX)

set(FACET_GIT_URL "" CACHE STRING "A git repository to build Facet from, in place of an installed Facet")
set(FACET_GIT_TAG main CACHE STRING "Its branch, tag or commit")

if(FACET_GIT_URL)
  include(FetchContent)
  FetchContent_Declare(facet GIT_REPOSITORY ${FACET_GIT_URL} GIT_TAG ${FACET_GIT_TAG})
  FetchContent_MakeAvailable(facet)
else()
  find_package(facet 0.1 REQUIRED)
endif()

add_executable(min_gru_trainer main.cpp)
target_link_libraries(min_gru_trainer PRIVATE facet::trainer)
