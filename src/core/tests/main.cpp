// Runs the tests of one file, such as `l2box_tests answers`, or one test by its name.
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "support.hpp"

namespace {

struct Test {
    const char *file, *name;
    void (*run)();
};

std::vector<Test>& tests() {
    static std::vector<Test> all;
    return all;
}

char subject[200];
int checks = 0, failures = 0;

}  // namespace

bool add_test(const char* file, const char* name, void (*run)()) {
    tests().push_back({std::strrchr(file, '/') + 1, name, run});
    return true;
}

void check(bool holds, const char* claim, const char* file, int line) {
    ++checks;
    if (!holds && ++failures <= 40) std::printf("%s:%d: failed: %s (%s)\n", file, line, claim, subject);
}

void about(const char* format, ...) {
    va_list arguments;
    va_start(arguments, format);
    std::vsnprintf(subject, sizeof subject, format, arguments);
    va_end(arguments);
}

void skip(const char* reason) {
    std::printf("skipped: %s\n", reason);
    std::exit(77);
}

int main(int count, char** arguments) {
    const char* wanted = std::getenv("L2BOX_INSTRUCTIONS");
    if (wanted != nullptr && std::strcmp(wanted, l2box_instructions()) != 0)
        skip("the processor or the library lacks this set");
    const char* chosen = count > 1 ? arguments[1] : "";
    for (const Test& test : tests()) {
        if (std::strncmp(test.file, chosen, std::strlen(chosen)) != 0 && std::strcmp(test.name, chosen) != 0) continue;
        std::printf("%s\n", test.name);
        std::fflush(stdout);
        subject[0] = '\0';
        test.run();
    }
    std::printf("%d of %d checks failed, with %s instructions\n", failures, checks, l2box_instructions());
    return failures > 0 || checks == 0;
}
