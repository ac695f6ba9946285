# libl2box, its example and its tests. No Python is needed. docs/c.md is the manual.
cmake_minimum_required(VERSION 3.21)
project(l2box LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The core uses the vector extensions of GCC and Clang, which ${CMAKE_CXX_COMPILER_ID} lacks")
endif()
if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()

set(x86_sets "")
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  set(x86_sets avx2 avx512)
  set(baseline_flags -msse4.2) # NumPy's baseline too. Without its 64-bit comparisons, GCC 12 crashes on packs of doubles.
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
endif()

set(L2BOX_SETS "${x86_sets}" CACHE STRING "Instruction sets beside the baseline, which on Arm is Neon")
option(L2BOX_STATIC "Build a static library instead of a shared one" OFF)
option(L2BOX_PROGRAMS "Build the example, the timer and the tests" ${PROJECT_IS_TOP_LEVEL})
option(L2BOX_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

if(L2BOX_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -DL2BOX_SANITIZE)
  add_link_options(-fsanitize=address,undefined)
endif()

function(l2box_settings target)
  set_target_properties(${target} PROPERTIES CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden POSITION_INDEPENDENT_CODE ON)
  target_compile_definitions(${target} PRIVATE L2BOX_BUILDING)
  target_compile_options(${target} PRIVATE $<$<NOT:$<CONFIG:Debug>>:-O2> -Wall -Wextra -fno-exceptions -fno-rtti
                                           -fno-math-errno -ffp-contract=fast)
endfunction()

# Compiles the pipeline for one instruction set, in both precisions, into `library`.
function(l2box_add_engines library set)
  string(TOUPPER ${set} name)
  target_compile_definitions(${library} PRIVATE L2BOX_HAS_${name})
  foreach(real float double)
    set(engine ${library}_${set}_${real})
    add_library(${engine} OBJECT ${PROJECT_SOURCE_DIR}/engine.cpp)
    l2box_settings(${engine})
    target_compile_definitions(${engine} PRIVATE L2BOX_VARIANT=${set}_${real} L2BOX_REAL=${real})
    target_compile_options(${engine} PRIVATE ${${set}_flags})
    target_sources(${library} PRIVATE $<TARGET_OBJECTS:${engine}>)
  endforeach()
endfunction()

if(L2BOX_STATIC)
  add_library(l2box STATIC api.cpp model.cpp)
else()
  add_library(l2box SHARED api.cpp model.cpp)
endif()
add_library(l2box::l2box ALIAS l2box)
l2box_settings(l2box)
set_target_properties(l2box PROPERTIES PUBLIC_HEADER l2box.h PREFIX lib)
target_include_directories(l2box INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}> $<INSTALL_INTERFACE:include>)
if(UNIX)
  target_link_libraries(l2box PRIVATE m)
endif()
if(CMAKE_SYSTEM_NAME STREQUAL Linux AND NOT L2BOX_SANITIZE)
  target_link_options(l2box PRIVATE LINKER:--as-needed) # only the headers of the C++ library are used
endif()
# The least set is linked first. So where two engines emit the same inline function, the linker keeps one that both can run.
foreach(set baseline ${L2BOX_SETS})
  l2box_add_engines(l2box ${set})
endforeach()

include(GNUInstallDirs)
install(TARGETS l2box EXPORT l2box PUBLIC_HEADER DESTINATION include)
install(EXPORT l2box NAMESPACE l2box:: FILE l2boxConfig.cmake DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/l2box)
