/* Detects a slot on several threads, from int16 samples to int8 LLRs.

       l2box export general --out general.l2box
       l2box_example general.l2box [FILE]

   FILE gets the bytes of `slot`, to compare with another receiver. */
#include <l2box.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { SUBCARRIERS = 624, SYMBOLS = 12, ANTENNAS = 8, USERS = 4, BITS = 4, THREADS = 4, SHARE = SUBCARRIERS / THREADS };
enum { NOISE = 400 }; /* each part of a sample is off by up to this much */

static struct {
    int16_t y[SYMBOLS][ANTENNAS][SUBCARRIERS][2];
    int16_t h[USERS][ANTENNAS][SUBCARRIERS][2];
    int8_t llr[SYMBOLS][SUBCARRIERS][USERS][BITS];
} slot;
static const float n0 = 2.0F * NOISE * NOISE / 3;
static uint8_t sent[SYMBOLS][SUBCARRIERS][USERS][BITS], status[SUBCARRIERS][SYMBOLS];
static l2box_model* model;

static void check(const char* error) {
    if (error == NULL) return;
    fprintf(stderr, "%s\n", error);
    exit(1);
}

/* Each subcarrier is a channel, and its symbols are the vectors. Strides count elements, and not bytes. */
static l2box_batch share_from(int first) {
    return (l2box_batch){
        .size = sizeof(l2box_batch),
        .channels = SHARE,
        .vectors = SYMBOLS,
        .antennas = ANTENNAS,
        .users = USERS,
        .y = {.data = slot.y[0][0][first], .type = L2BOX_INT16, .strides = {1, ANTENNAS * SUBCARRIERS, SUBCARRIERS}},
        .h = {.data = slot.h[0][0][first], .type = L2BOX_INT16, .strides = {1, SUBCARRIERS, ANTENNAS * SUBCARRIERS}},
        .noise = {.data = &n0, .type = L2BOX_FLOAT32}, /* strides of 0 repeat the one number */
        .status = status[first],
        .llr = {.data = slot.llr[0][first],
                .type = L2BOX_INT8,
                .strides = {USERS * BITS, SUBCARRIERS * USERS * BITS, BITS, 1},
                .scale = -6, /* so that a positive LLR means 0 */
                .limit = 120},
    };
}

typedef struct {
    pthread_t thread;
    l2box_batch batch;
    void* workspace;
    size_t size;
    const char* error;
} Worker;

static void* work(void* argument) {
    Worker* worker = argument;
    worker->error = l2box_detect(model, &worker->batch, worker->workspace, worker->size);
    return NULL;
}

static int uniform(int most) { return rand() % (2 * most + 1) - most; }

/* Stands in for the radio: random channels, 16-QAM with the labels of TS 38.211, and noise. */
static void receive(int k, int t) {
    double s[USERS][2];
    for (int u = 0; u < USERS; ++u) {
        uint8_t* bits = sent[t][k][u];
        for (int i = 0; i < BITS; ++i) bits[i] = rand() > RAND_MAX / 2;
        for (int i = 0; i < 2; ++i) s[u][i] = (1 - 2 * bits[i]) * (1 + 2 * bits[i + 2]) * 0.316227766;
    }
    for (int b = 0; b < ANTENNAS; ++b) {
        double re = uniform(NOISE), im = uniform(NOISE);
        for (int u = 0; u < USERS; ++u) {
            int16_t* h = slot.h[u][b][k];
            for (int i = 0; t == 0 && i < 2; ++i) h[i] = (int16_t)uniform(1000);
            re += h[0] * s[u][0] - h[1] * s[u][1];
            im += h[0] * s[u][1] + h[1] * s[u][0];
        }
        slot.y[t][b][k][0] = (int16_t)re;
        slot.y[t][b][k][1] = (int16_t)im;
    }
}

int main(int count, char** arguments) {
    static char bytes[1 << 22];
    FILE* file = count > 1 ? fopen(arguments[1], "rb") : NULL;
    check(file ? NULL : "give the path of a model file, which `l2box export general --out general.l2box` writes");
    check(l2box_load(bytes, fread(bytes, 1, sizeof bytes, file), &model));
    fclose(file);
    check(l2box_bits_per_symbol(model) == BITS ? NULL : "this example needs a model for 16-QAM");

    Worker workers[THREADS]; /* set up once, for any number of slots */
    for (int i = 0; i < THREADS; ++i) {
        const l2box_batch batch = share_from(i * SHARE);
        size_t size;
        check(l2box_workspace_size(model, &batch, &size));
        workers[i] = (Worker){.batch = batch, .workspace = malloc(size), .size = size};
    }

    for (int i = 0; i < SUBCARRIERS * SYMBOLS; ++i) receive(i / SYMBOLS, i % SYMBOLS);
    for (Worker* each = workers; each < workers + THREADS; ++each) {
        check(pthread_create(&each->thread, NULL, work, each) == 0 ? NULL : "cannot start a thread");
    }
    for (Worker* each = workers; each < workers + THREADS; ++each) {
        pthread_join(each->thread, NULL);
        check(each->error);
        free(each->workspace);
    }
    l2box_free(model);

    size_t errors = 0;
    for (size_t i = 0; i < sizeof sent; ++i) errors += (((int8_t*)slot.llr)[i] < 0) != ((uint8_t*)sent)[i];
    printf("%zu errors in %zu bits, with %s instructions\n", errors, sizeof sent, l2box_instructions());
    if (count > 2) {
        file = fopen(arguments[2], "wbx");
        check(file && fwrite(&slot, sizeof slot, 1, file) && !fclose(file) ? NULL : "FILE exists or cannot be written");
    }
    return 0;
}
