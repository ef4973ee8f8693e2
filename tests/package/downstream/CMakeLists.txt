# A project that depends on libbilevel: an installed one, or the one in the git repository REPOSITORY.
cmake_minimum_required(VERSION 3.21)
project(Downstream C)

if(REPOSITORY)
  include(FetchContent)
  FetchContent_Declare(Bilevel GIT_REPOSITORY "${REPOSITORY}" GIT_TAG main)
  FetchContent_MakeAvailable(Bilevel)
else()
  find_package(Bilevel 1.0 REQUIRED)
endif()

add_executable(use use.c)
target_link_libraries(use PRIVATE Bilevel::bilevel)

add_library(denoise MODULE denoise.c)
target_link_libraries(denoise PRIVATE Bilevel::plugin)
