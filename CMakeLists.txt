# The native passes: the same sources, as one shared library for each instruction set.
cmake_minimum_required(VERSION 3.18)
project(emjax LANGUAGES CXX)

option(EMJAX_WERROR "Treat warnings as errors" OFF)
set(EMJAX_SETS "" CACHE STRING "The instruction sets to build: all, native, or a list of names")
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

set(passes "${CMAKE_CURRENT_SOURCE_DIR}/emjax/_kernels/native")
set(probe "${passes}/probe/widest.cc")
file(GLOB sources CONFIGURE_DEPENDS "${passes}/*/*.cc")
list(REMOVE_ITEM sources "${probe}")

set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni
    -mprefer-vector-width=512)

# Python loads either kind, but a cross-compiler for macOS may not link a module.
set(kind MODULE)
if(APPLE)
  set(kind SHARED)
endif()

function(add_module name)
  set(target emjax_${name})
  add_library(${target} ${kind} ${ARGN})
  set_target_properties(${target} PROPERTIES
    PREFIX lib SUFFIX .so CXX_STANDARD 17 CXX_STANDARD_REQUIRED ON CXX_EXTENSIONS OFF
    CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_include_directories(${target} PRIVATE "${passes}")
  target_include_directories(${target} SYSTEM PRIVATE "${XLA_INCLUDE}")
  # Not -ffast-math: the passes rely on NaN, and on the order of their sums.
  target_compile_options(${target} PRIVATE
    -ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra -Wno-psabi ${flags_${name}})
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

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" is_x86)
set(sets baseline)
if(is_x86)
  list(APPEND sets avx2 avx512)
endif()

# An editable install stays on this machine. Any other build may be a wheel that travels.
set(wanted "${EMJAX_SETS}")
if(wanted STREQUAL "" AND SKBUILD_STATE STREQUAL "editable")
  set(wanted native)
endif()
if(wanted STREQUAL "native")
  try_run(widest is_built "${CMAKE_BINARY_DIR}" "${probe}" COMPILE_DEFINITIONS -DEMJAX_AS_PROGRAM)
  list(GET sets ${widest} sets)
elseif(NOT wanted MATCHES "^(all)?$")
  string(REPLACE "," ";" wanted "${wanted}")
  foreach(name IN LISTS wanted)
    if(NOT name IN_LIST sets)
      message(FATAL_ERROR "EMJAX_SETS must be all, native, or among ${sets}, but has ${name}.")
    endif()
  endforeach()
  set(sets ${wanted})
endif()

add_module(probe "${probe}")
foreach(name IN LISTS sets)
  add_module(${name} ${sources})
endforeach()
