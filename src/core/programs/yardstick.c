/* Times detectors beside the plain equaliser of yardstick.h, on a stack's arrays. docs/measure/small.py runs it.

       l2box_yardstick ANTENNAS USERS BITS N0 int16|bfloat16 TURNS [LIBRARY MODEL]... < SLOT > RESULT

   SLOT holds 12 OFDM symbols: each one's y [antenna][3276], and then its h [user][antenna][3276]. Each symbol is a
   call. Every MODEL runs in the build of libl2box before it. The yardstick and the models take turns on the whole slot.
   For each of them, RESULT holds the LLRs, times -6 as int8 [12][3276][user][bit], and then each turn's seconds of this
   thread's processor time, as doubles. The name of the last library's vector instructions goes to the standard error.
 */
#include "yardstick.h"

#include <dlfcn.h>
#include <l2box.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { SUBCARRIERS = 3276, SYMBOLS = 12, FIRST_LIBRARY = 7, MOST_TURNS = 1000, MOST_DETECTORS = 16 };

typedef struct {
    __typeof__(l2box_detect)* detect; /* NULL for the yardstick */
    l2box_model* model;
    void* workspace;
    size_t size;
    int8_t* llr;
    double seconds[MOST_TURNS];
} Detector;

static void check(const char* error) {
    if (error == NULL) return;
    fprintf(stderr, "%s\n", error);
    exit(1);
}

static void* allocate(size_t size) {
    void* memory = aligned_alloc(64, (size + 63) / 64 * 64);
    check(memory ? NULL : "there is not enough memory");
    return memset(memory, 1, size);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static l2box_batch batch_of(const Symbol* s) {
    static uint8_t status[SUBCARRIERS];
    const int32_t type = s->is_int16 ? L2BOX_INT16 : L2BOX_BFLOAT16;
    return (l2box_batch){
        .size = offsetof(l2box_batch, cancel), /* which every build takes */
        .channels = SUBCARRIERS,
        .vectors = 1,
        .antennas = s->antennas,
        .users = s->users,
        .y = {.data = s->y, .type = type, .strides = {1, 0, SUBCARRIERS}},
        .h = {.data = s->h, .type = type, .strides = {1, SUBCARRIERS, s->antennas * SUBCARRIERS}},
        .noise = {.data = &s->n0, .type = L2BOX_FLOAT32},
        .status = status,
        .llr = {s->llr, L2BOX_INT8, {s->users * s->bits, 0, s->bits, 1}, -LLR_SCALE, LLR_LIMIT},
    };
}

#define FUNCTION(library, name) ((__typeof__(name)*)dlsym(library, #name))

/* Returns the name of the library's instructions. */
static const char* open_detector(const char* library_path, const char* model_path, const Symbol* s, Detector* own) {
    static char bytes[1 << 22];
    void* library = dlopen(library_path, RTLD_NOW | RTLD_LOCAL);
    FILE* file = fopen(model_path, "rb");
    check(library && dlsym(library, "l2box_detect") && file ? NULL : "a LIBRARY or a MODEL cannot be opened");
    check(FUNCTION(library, l2box_load)(bytes, fread(bytes, 1, sizeof bytes, file), &own->model));
    fclose(file);
    check(FUNCTION(library, l2box_bits_per_symbol)(own->model) == s->bits ? NULL : "a MODEL is not for BITS bits");
    l2box_batch batch = batch_of(s);
    batch.llr.data = own->llr;
    check(FUNCTION(library, l2box_workspace_size)(own->model, &batch, &own->size));
    own->workspace = allocate(own->size);
    own->detect = FUNCTION(library, l2box_detect);
    return FUNCTION(library, l2box_instructions)();
}

static void detect_slot(const Detector* detector, const uint32_t* slot, Symbol s) {
    const ptrdiff_t grid = (ptrdiff_t)s.antennas * SUBCARRIERS;
    for (ptrdiff_t t = 0; t < SYMBOLS; ++t) {
        s.y = slot + t * (1 + s.users) * grid;
        s.h = s.y + grid;
        s.llr = detector->llr + t * SUBCARRIERS * s.users * s.bits;
        const l2box_batch batch = batch_of(&s);
        if (detector->detect == NULL) yardstick(s);
        if (detector->detect != NULL)
            check(detector->detect(detector->model, &batch, detector->workspace, detector->size));
    }
}

int main(int count, char** arguments) {
    const int detectors = 1 + (count - FIRST_LIBRARY) / 2;
    check(
        count >= FIRST_LIBRARY && count % 2 == 1 && detectors <= MOST_DETECTORS
            ? NULL
            : "usage: l2box_yardstick ANTENNAS USERS BITS N0 int16|bfloat16 TURNS [LIBRARY MODEL]... < SLOT > RESULT");
    const Symbol shape = {.subcarriers = SUBCARRIERS,
                          .antennas = atoi(arguments[1]),
                          .users = atoi(arguments[2]),
                          .bits = atoi(arguments[3]),
                          .n0 = (float)atof(arguments[4]),
                          .is_int16 = strcmp(arguments[5], "int16") == 0};
    const int turns = atoi(arguments[6]);
    check(shape.antennas >= 1 && shape.antennas <= L2BOX_MAX_ANTENNAS && shape.users >= 1 &&
                  shape.users <= MOST_USERS && shape.bits >= 2 && shape.bits <= MOST_BITS && shape.bits % 2 == 0 &&
                  turns >= 1 && turns <= MOST_TURNS
              ? NULL
              : "the limits are 1,024 ANTENNAS, 4 USERS, even BITS up to 10, and 1,000 TURNS");

    const size_t words = (size_t)SYMBOLS * (1 + shape.users) * shape.antennas * SUBCARRIERS;
    const size_t llr_bytes = (size_t)SYMBOLS * SUBCARRIERS * shape.users * shape.bits;
    static uint32_t* slot;
    slot = allocate(sizeof *slot * words);
    check(fread(slot, sizeof *slot, words, stdin) == words && getchar() == EOF ? NULL : "SLOT has another size");

    static Detector all[MOST_DETECTORS];
    const char* instructions = "";
    for (int i = 0; i < detectors; ++i) {
        char** paths = arguments + FIRST_LIBRARY + 2 * (i - 1);
        all[i].llr = allocate(llr_bytes);
        if (i > 0) instructions = open_detector(paths[0], paths[1], &shape, all + i);
    }
    for (int turn = 0; turn < turns; ++turn) {
        for (Detector* each = all; each < all + detectors; ++each) {
            const double start = now();
            detect_slot(each, slot, shape);
            each->seconds[turn] = now() - start;
        }
    }
    for (const Detector* each = all; each < all + detectors; ++each) {
        fwrite(each->llr, 1, llr_bytes, stdout);
        fwrite(each->seconds, sizeof(double), (size_t)turns, stdout);
    }
    fprintf(stderr, "%s\n", instructions);
    return fflush(stdout) != 0 || ferror(stdout);
}
