/* Times whole slots on one thread. docs/measure/realtime.py runs it.

       l2box_timer MODEL ANTENNAS USERS N0 SLOTS SECONDS < POOL > RESULT

   POOL holds up to 3,276 channels as complex floats: each one's h [antenna][user], and then its y [12][antenna].
   A slot picks 3,276 from them at random. The timer stops after SLOTS slots, or once they have taken SECONDS.
   RESULT holds the pool's LLRs, times 6 as int8 [channel][12][user][bit], and then each slot's seconds of
   this thread's processor time, as doubles.
   The name of the vector instructions goes to the standard error. */
#include <l2box.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { SUBCARRIERS = 3276, SYMBOLS = 12 };

static void check(const char* error) {
    if (error == NULL) return;
    fprintf(stderr, "%s\n", error);
    exit(1);
}

/* Every page is touched, so that no slot is charged for its first use. */
static char* allocate(size_t size) {
    char* memory = malloc(size);
    check(memory ? NULL : "there is not enough memory");
    return memset(memory, 1, size);
}

static char* read_all(FILE* file, size_t* size) {
    const long end = file && fseek(file, 0, SEEK_END) == 0 ? ftell(file) : -1;
    check(end > 0 && fseek(file, 0, SEEK_SET) == 0 ? NULL : "MODEL and POOL must be files that can be read");
    char* bytes = allocate((size_t)end);
    *size = fread(bytes, 1, (size_t)end, file);
    fclose(file);
    return bytes;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

int main(int count, char** arguments) {
    check(count == 7 ? NULL : "usage: l2box_timer MODEL ANTENNAS USERS N0 SLOTS SECONDS < POOL > RESULT");
    const int antennas = atoi(arguments[2]), users = atoi(arguments[3]), slots = atoi(arguments[5]);
    const double n0 = atof(arguments[4]), seconds = atof(arguments[6]);
    size_t size;
    l2box_model* model;
    char* bytes = read_all(fopen(arguments[1], "rb"), &size);
    check(l2box_load(bytes, size, &model));
    free(bytes);

    const ptrdiff_t bits = l2box_bits_per_symbol(model), entries = ((ptrdiff_t)users + SYMBOLS) * antennas;
    static uint8_t status[SUBCARRIERS][SYMBOLS];
    l2box_batch batch = {
        .size = sizeof batch,
        .vectors = SYMBOLS,
        .antennas = antennas,
        .users = users,
        .y = {.type = L2BOX_FLOAT32, .strides = {entries, antennas, 1}},
        .h = {.type = L2BOX_FLOAT32, .strides = {entries, users, 1}},
        .noise = {.data = &n0, .type = L2BOX_FLOAT64},
        .status = status[0],
        .llr = {.data = status, .type = L2BOX_INT8, .strides = {bits * users * SYMBOLS, bits * users, bits, 1}},
    };
    size_t needed;
    check(l2box_workspace_size(model, &batch, &needed));

    const size_t channel_bytes = 2 * sizeof(float) * entries, llr_bytes = bits * users * SYMBOLS;
    char *pool = read_all(stdin, &size), *slot = allocate(SUBCARRIERS * channel_bytes), *workspace = allocate(needed);
    const size_t channels = size / channel_bytes;
    check(size % channel_bytes == 0 && channels > 0 && channels <= SUBCARRIERS
              ? NULL
              : "POOL must hold from 1 to 3,276 whole channels of this size");
    batch.h.data = slot;
    batch.y.data = slot + 2 * sizeof(float) * antennas * users;
    batch.llr.data = allocate(SUBCARRIERS * llr_bytes);
    batch.llr.scale = 6;
    batch.llr.limit = 120;

    memcpy(slot, pool, size);
    batch.channels = (int64_t)channels;
    check(l2box_detect(model, &batch, workspace, needed));
    fwrite(batch.llr.data, llr_bytes, channels, stdout);

    batch.channels = SUBCARRIERS;
    double total = 0;
    for (int done = 0; done < slots && total < seconds; ++done) {
        for (size_t k = 0; k < SUBCARRIERS; ++k) {
            memcpy(slot + k * channel_bytes, pool + rand() % channels * channel_bytes, channel_bytes);
        }
        const double start = now();
        check(l2box_detect(model, &batch, workspace, needed));
        const double taken = now() - start;
        fwrite(&taken, sizeof taken, 1, stdout);
        total += taken;
    }
    fprintf(stderr, "%s\n", l2box_instructions());
    free(batch.llr.data);
    free(workspace);
    free(slot);
    free(pool);
    l2box_free(model);
    return fflush(stdout) != 0 || ferror(stdout);
}
