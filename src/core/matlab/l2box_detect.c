/* The MEX function for MATLAB and Octave. l2box_detect.m is its help. Memory from mxCalloc is freed on return.

   It uses the default interface, which keeps real and imaginary parts apart. With -R2018a, which pairs them as the
   core does, Octave 7 corrupts its heap. */
#include <l2box.h>
#include <mex.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

static l2box_model* model; /* of the call in progress, and here so that an error can free it */

static void free_model(void) {
    l2box_free(model);
    model = NULL;
}

#define REQUIRE(condition, ...) ((condition) ? (void)0 : (free_model(), mexErrMsgIdAndTxt("l2box:detect", __VA_ARGS__)))

static void check(const char* error) { REQUIRE(error == NULL, "%s", error); }

static ptrdiff_t extent(const mxArray* array, mwSize axis) {
    return axis < mxGetNumberOfDimensions(array) ? (ptrdiff_t)mxGetDimensions(array)[axis] : 1;
}

static const char* text(const mxArray* array, const char* what) {
    REQUIRE(mxIsChar(array) && mxGetM(array) == 1, "%s must be text in single quotes", what);
    return mxArrayToString(array);
}

static void load_model(const char* path) {
    FILE* file = fopen(path, "rb");
    REQUIRE(file != NULL, "cannot open %s: write it with `l2box export general --out FILE.l2box`", path);
    size_t size = 0, room = 1 << 16;
    char* bytes = mxMalloc(room);
    while ((size += fread(bytes + size, 1, room - size, file)) == room && room < 1 << 28) {
        bytes = mxRealloc(bytes, room *= 2);
    }
    fclose(file);
    check(l2box_load(bytes, size, &model));
}

/* Copies every real or every imaginary part. Strides count those parts. */
static void copy_parts(const mxArray* array, const char* from, size_t from_stride, char* to, size_t to_stride) {
    const size_t count = mxGetNumberOfElements(array), size = mxGetElementSize(array);
    for (size_t i = 0; i < count; ++i) memcpy(to + i * to_stride * size, from + i * from_stride * size, size);
}

static char* new_pairs(const mxArray* array) {
    return mxCalloc(2 * mxGetNumberOfElements(array), mxGetElementSize(array));
}

/* Without its strides. */
static l2box_input input(const mxArray* array, const char* name, mwSize axes, bool is_complex) {
    REQUIRE((mxIsSingle(array) || mxIsDouble(array)) && !mxIsSparse(array), "%s must be a full single or double array",
            name);
    REQUIRE(mxGetNumberOfDimensions(array) <= axes, "%s has more than %d axes", name, (int)axes);
    REQUIRE(is_complex || !mxIsComplex(array), "%s must be real", name);
    l2box_input found = {.data = mxGetData(array), .type = mxIsSingle(array) ? L2BOX_FLOAT32 : L2BOX_FLOAT64};
    if (is_complex && !mxIsEmpty(array)) {
        char* pairs = new_pairs(array);
        copy_parts(array, found.data, 1, pairs, 2);
        if (mxIsComplex(array)) copy_parts(array, mxGetImagData(array), 1, pairs + mxGetElementSize(array), 2);
        found.data = pairs;
    }
    return found;
}

/* The stride from one channel's page to the next. A single page serves them all. */
static ptrdiff_t page_stride(const mxArray* array, const char* name, const l2box_batch* batch) {
    const ptrdiff_t pages = extent(array, 2);
    REQUIRE(pages == 1 || pages == batch->channels, "%s has %ld pages, but y has %ld channels", name, (long)pages,
            (long)batch->channels);
    return pages == 1 ? 0 : extent(array, 0) * extent(array, 1);
}

static void set_strides(ptrdiff_t* strides, ptrdiff_t first, ptrdiff_t second, ptrdiff_t third) {
    strides[0] = first;
    strides[1] = second;
    strides[2] = third;
    strides[3] = 1;
}

static void take_signals(const mxArray* y, const mxArray* h, l2box_batch* batch) {
    batch->y = input(y, "y", 3, true);
    batch->h = input(h, "H", 3, true);
    const ptrdiff_t antennas = extent(h, 0), users = extent(h, 1);
    REQUIRE(extent(y, 0) == antennas, "y and H need a row for each antenna, but have %ld and %ld", (long)extent(y, 0),
            (long)antennas);
    REQUIRE(antennas > 0 && antennas <= L2BOX_MAX_ANTENNAS && users > 0 && users <= L2BOX_MAX_USERS,
            "H must be from 1 x 1 to %d x %d, but is %ld x %ld", L2BOX_MAX_ANTENNAS, L2BOX_MAX_USERS, (long)antennas,
            (long)users);
    batch->antennas = (int32_t)antennas;
    batch->users = (int32_t)users;
    const bool has_channel_each = extent(y, 2) == 1 && extent(h, 2) != 1;
    batch->channels = extent(y, has_channel_each ? 1 : 2);
    batch->vectors = has_channel_each ? 1 : extent(y, 1);
    set_strides(batch->y.strides, batch->vectors * antennas, antennas, 1);
    set_strides(batch->h.strides, page_stride(h, "H", batch), 1, antennas);
}

static void take_noise(const mxArray* noise, l2box_batch* batch) {
    const ptrdiff_t rows = extent(noise, 0), columns = extent(noise, 1);
    REQUIRE((rows == 1 || rows == batch->antennas) && (columns == 1 || columns == rows),
            "noise must be 1 x 1, antennas x 1 or antennas x antennas, but is %ld x %ld", (long)rows, (long)columns);
    batch->noise_kind = rows == 1 ? L2BOX_N0 : columns == 1 ? L2BOX_VARIANCES : L2BOX_COVARIANCE;
    batch->noise = input(noise, "noise", 3, batch->noise_kind == L2BOX_COVARIANCE);
    set_strides(batch->noise.strides, page_stride(noise, "noise", batch), rows > 1, rows);
}

static void take_effort(const char* name, l2box_batch* batch) {
    const char* const names[] = {"fast", "normal", "best"};
    int place = 0;
    while (place < 3 && strcmp(name, names[place]) != 0) ++place;
    REQUIRE(place < 3, "effort must be 'fast', 'normal' or 'best', got '%s'", name);
    batch->effort = L2BOX_FAST + place;
}

static void take_orders(const mxArray* qam, l2box_batch* batch) {
    const size_t count = mxGetNumberOfElements(qam);
    REQUIRE(mxIsDouble(qam) && (count == 1 || count == (size_t)batch->users), "qam needs a double for each user");
    const double* orders = input(qam, "qam", 2, false).data;
    uint8_t* bits = mxCalloc(batch->users, 1);
    for (int u = 0; u < batch->users; ++u) {
        const double order = orders[count == 1 ? 0 : u];
        for (uint8_t own = 1; own <= 10; own += own == 1 ? 1 : 2) bits[u] = order == 1 << own ? own : bits[u];
        REQUIRE(bits[u] > 0, "qam must be 2, 4, 16, 64, 256 or 1024, got %g", order);
    }
    batch->bits_per_symbol = bits;
}

static void take_prior(const mxArray* prior, const mwSize* shape, l2box_batch* batch) {
    batch->prior = input(prior, "prior", 4, false);
    for (mwSize axis = 0; axis < 4; ++axis) {
        REQUIRE(extent(prior, axis) == (ptrdiff_t)shape[axis], "prior must be %ld x %ld x %ld x %ld, like the LLRs",
                (long)shape[0], (long)shape[1], (long)shape[2], (long)shape[3]);
    }
    memcpy(batch->prior.strides, batch->llr.strides, sizeof batch->prior.strides);
}

void mexFunction(int outputs, mxArray* out[], int inputs, const mxArray* in[]) {
    free_model(); /* which a call leaves only if it runs out of memory */
    REQUIRE(inputs >= 4 && inputs % 2 == 0 && outputs <= 3,
            "usage: [llr, symbols, status] = l2box_detect(model, y, H, noise, Name, Value, ...)");
    load_model(text(in[0], "the model's path"));
    l2box_batch batch = {.size = sizeof batch};
    take_signals(in[1], in[2], &batch);
    take_noise(in[3], &batch);

    const ptrdiff_t bits = l2box_bits_per_symbol(model), users = batch.users;
    const mwSize shape[] = {bits, users, extent(in[1], 1), extent(in[1], 2)}, flags[] = {1, shape[2], shape[3]};
    set_strides(batch.llr.strides, batch.vectors * users * bits, users * bits, bits);
    set_strides(batch.symbols.strides, batch.vectors * users, users, 1);
    for (int i = 4; i < inputs; i += 2) {
        const char* name = text(in[i], "an option's name");
        if (strcmp(name, "effort") == 0) {
            take_effort(text(in[i + 1], "effort"), &batch);
        } else if (strcmp(name, "qam") == 0) {
            take_orders(in[i + 1], &batch);
        } else {
            REQUIRE(strcmp(name, "prior") == 0, "the options are 'effort', 'qam' and 'prior', got '%s'", name);
            take_prior(in[i + 1], shape, &batch);
        }
    }

    const bool is_single = mxIsSingle(in[1]) && mxIsSingle(in[2]);
    const mxClassID kind = is_single ? mxSINGLE_CLASS : mxDOUBLE_CLASS;
    mxArray* found[] = {mxCreateNumericArray(4, shape, kind, mxREAL),
                        mxCreateNumericArray(3, shape + 1, kind, mxCOMPLEX),
                        mxCreateNumericArray(3, flags, mxUINT8_CLASS, mxREAL)};
    batch.llr.type = batch.symbols.type = is_single ? L2BOX_FLOAT32 : L2BOX_FLOAT64;
    batch.llr.data = mxGetData(found[0]);
    batch.symbols.data = outputs > 1 ? new_pairs(found[1]) : NULL;
    batch.status = mxGetData(found[2]);
    size_t size = 0;
    check(l2box_workspace_size(model, &batch, &size));
    check(l2box_detect(model, &batch, mxMalloc(size), size));
    free_model();
    if (batch.symbols.data != NULL) {
        const char* pairs = batch.symbols.data;
        copy_parts(found[1], pairs, 2, mxGetData(found[1]), 1);
        copy_parts(found[1], pairs + mxGetElementSize(found[1]), 2, mxGetImagData(found[1]), 1);
    }

    const char* const faults[] = {"", "its y, H, noise or prior holds a NaN or an infinity",
                                  "its noise is negative or not positive definite", "its y is far too large for its H"};
    for (int64_t i = 0; outputs < 3 && i < batch.channels * batch.vectors; ++i) {
        REQUIRE(batch.status[i] == L2BOX_DETECTED, "vector %ld failed: %s. Ask for status to get the others",
                (long)i + 1, faults[batch.status[i]]);
    }
    for (int i = 0; i == 0 || i < outputs; ++i) out[i] = found[i];
}
