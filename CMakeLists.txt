cmake_minimum_required(VERSION 3.20...4.0)
project(ndtorch LANGUAGES NONE)

option(NDTORCH_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(FATAL_ERROR
    " ndtorch needs a C++17 compiler: install g++ (apt install g++), Xcode's tools (xcode-select --install) or Visual Studio's Build Tools, and try again")
endif()
enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# xsimd has no wheel of its own, but that of pythran carries its headers.
if(NOT XSIMD_INCLUDE_DIR)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import importlib.util as u; print(u.find_spec('pythran').submodule_search_locations[0])"
    OUTPUT_VARIABLE XSIMD_INCLUDE_DIR OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
endif()

add_library(settings INTERFACE)
target_include_directories(settings INTERFACE core)
target_include_directories(settings SYSTEM INTERFACE "${XSIMD_INCLUDE_DIR}")
if(MSVC)
  target_compile_options(settings INTERFACE /permissive- /Zc:lambda /Zc:preprocessor /bigobj /utf-8)
else()
  target_compile_options(settings INTERFACE -fno-math-errno -fno-trapping-math -Wno-psabi)
endif()
# At -O3, the build would take half as long again for no gain.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND NOT CMAKE_BUILD_TYPE STREQUAL "Debug")
  set(optimization -O2 -fno-inline-functions -ftree-vectorize -fvect-cost-model=dynamic)
endif()
if(NDTORCH_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(settings INTERFACE ${sanitizers} -Og -g1)
  target_link_options(settings INTERFACE ${sanitizers})
endif()

set(instruction_sets baseline)
if(CMAKE_OSX_ARCHITECTURES)
  set(processor "${CMAKE_OSX_ARCHITECTURES}")
elseif(MSVC)
  set(processor "${CMAKE_CXX_COMPILER_ARCHITECTURE_ID}")
else()
  set(processor "${CMAKE_SYSTEM_PROCESSOR}")
endif()
if(processor MATCHES "^(x86_64|AMD64|amd64|x64)$")
  list(APPEND instruction_sets avx2 avx512)
  target_compile_definitions(settings INTERFACE NDTORCH_X86)
  set(flags_baseline $<$<CXX_COMPILER_ID:GNU>:-O1>) # for the few processors that lack AVX2; it halves this set's build
  if(MSVC)
    set(flags_avx2 /arch:AVX2)
    set(flags_avx512 /arch:AVX512)
  else()
    set(flags_avx2 -mavx2 -mfma)
    set(flags_avx512 ${flags_avx2} -mavx512f -mavx512cd -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
  endif()
elseif(processor MATCHES "^(aarch64|arm64|ARM64)$")
  set(instruction_sets neon)
endif()

# Scalar code that both the module and the kernels call.
file(GLOB common_sources CONFIGURE_DEPENDS core/base/*.cpp core/control/*.cpp)
add_library(common STATIC ${common_sources})
target_link_libraries(common PUBLIC settings Threads::Threads)

file(GLOB sources CONFIGURE_DEPENDS core/orders/*.cpp core/bindings/*.cpp)
nanobind_add_module(_core NOMINSIZE ${sources})
target_link_libraries(_core PRIVATE common)
install(TARGETS _core LIBRARY DESTINATION ndtorch)

# Reading the headers is most of the work on these files, so each target is compiled in one piece.
foreach(target common _core nanobind-static)
  if(TARGET ${target})
    set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
    target_compile_options(${target} PRIVATE ${optimization})
  endif()
endforeach()

# Within one library, the linker keeps one copy of each inline function, whatever instructions that copy uses. So each
# instruction set is a library of its own, which is loaded only on a processor that can run it.
foreach(name IN LISTS instruction_sets)
  add_library(kernels_${name} MODULE core/solvers/kernels.cpp)
  target_link_libraries(kernels_${name} PRIVATE common)
  target_compile_definitions(kernels_${name} PRIVATE NDTORCH_INSTRUCTION_SET=${name})
  target_compile_options(kernels_${name} PRIVATE ${optimization} ${flags_${name}})
  set_target_properties(kernels_${name} PROPERTIES PREFIX lib)
  install(TARGETS kernels_${name} LIBRARY DESTINATION ndtorch)
endforeach()
