# Each test runs with every instruction set that was built, and is skipped where the processor lacks one.
set(fixture ${CMAKE_CURRENT_SOURCE_DIR}/general-v1.l2box) # never export it or general-v2.l2box again

add_executable(l2box_tests main.cpp support.cpp references.cpp answers.cpp batches.cpp stacks.cpp errors.cpp
                           allocation.cpp)
set_target_properties(l2box_tests PROPERTIES CXX_STANDARD 17)
target_compile_definitions(l2box_tests PRIVATE L2BOX_FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_options(l2box_tests PRIVATE -Wall -Wextra $<$<NOT:$<CONFIG:Debug>>:-O1>)
target_link_libraries(l2box_tests PRIVATE l2box::l2box Threads::Threads)

set(baseline baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64|ARM64")
  set(baseline neon)
endif()
foreach(set ${baseline} ${L2BOX_SETS})
  foreach(group answers batches stacks errors allocation)
    add_test(NAME ${group}_${set} COMMAND l2box_tests ${group})
    set_tests_properties(${group}_${set} PROPERTIES ENVIRONMENT L2BOX_INSTRUCTIONS=${set} SKIP_RETURN_CODE 77)
  endforeach()
endforeach()

add_test(NAME example COMMAND l2box_example ${fixture})
set_tests_properties(example PROPERTIES PASS_REGULAR_EXPRESSION "^[0-9]?[0-9]?[0-9] errors in 119808 bits[^\n]*\n$")

# The loader alone, under libFuzzer: cmake --build build --target l2box_fuzz, and see fuzz.cpp.
if(CMAKE_CXX_COMPILER_ID STREQUAL Clang)
  add_executable(l2box_fuzz EXCLUDE_FROM_ALL fuzz.cpp ../model.cpp)
  set_target_properties(l2box_fuzz PROPERTIES CXX_STANDARD 17)
  target_include_directories(l2box_fuzz PRIVATE ..)
  target_compile_options(l2box_fuzz PRIVATE -g -O2 -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all)
  target_link_options(l2box_fuzz PRIVATE -fsanitize=fuzzer,address,undefined)
endif()
