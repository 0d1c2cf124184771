# The native passes: the same sources, as one shared library for each instruction set.
cmake_minimum_required(VERSION 3.18)
project(emjax LANGUAGES CXX)

option(EMJAX_WERROR "Treat warnings as errors" OFF)
option(EMJAX_AVX512 "Build the AVX-512 library on x86" ON)
set(EMJAX_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "The native passes need the vector extensions of GCC or Clang.")
endif()

if(NOT XLA_INCLUDE)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
    OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)
  set(XLA_INCLUDE "${jaxlib}/include")
endif()

file(GLOB sources CONFIGURE_DEPENDS emjax/_kernels/native/*/*.cc)

function(add_passes name)
  set(target emjax_${name})
  add_library(${target} MODULE ${sources})
  set_target_properties(${target} PROPERTIES
    PREFIX lib SUFFIX .so CXX_STANDARD 17 CXX_STANDARD_REQUIRED ON CXX_EXTENSIONS OFF
    CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_include_directories(${target} PRIVATE emjax/_kernels/native)
  target_include_directories(${target} SYSTEM PRIVATE "${XLA_INCLUDE}")
  # Not -ffast-math: the passes rely on NaN, and on the order of their sums.
  target_compile_options(${target} PRIVATE
    -ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra -Wno-psabi ${ARGN})
  if(NOT APPLE)
    # Calls to the standard library's templates must not reach another instruction set's copy.
    target_link_options(${target} PRIVATE -Wl,-Bsymbolic -pthread)
  endif()
  if(EMJAX_WERROR)
    target_compile_options(${target} PRIVATE -Werror)
  endif()
  if(EMJAX_SANITIZE)
    target_compile_options(${target} PRIVATE -fsanitize=${EMJAX_SANITIZE} -fno-sanitize-recover=all)
    target_link_options(${target} PRIVATE -fsanitize=${EMJAX_SANITIZE})
  endif()
  install(TARGETS ${target} DESTINATION emjax/_kernels/native)
endfunction()

add_passes(baseline)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" is_x86)
if(is_x86)
  add_passes(avx2 -mavx2 -mfma)
endif()
if(is_x86 AND EMJAX_AVX512)
  add_passes(avx512 -mavx2 -mfma -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni
             -mprefer-vector-width=512)
endif()
