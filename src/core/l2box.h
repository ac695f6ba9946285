/* l2box's detectors for C callers. docs/c.md is the manual.

   A model is immutable, so any number of threads may share one. Each thread brings its own workspace. Detecting
   allocates nothing, starts no thread and keeps no state between calls.

   A function that can fail returns NULL on success, and otherwise a message that stays valid for ever. */
#ifndef L2BOX_H
#define L2BOX_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#if defined(_WIN32) && defined(L2BOX_BUILDING)
#define L2BOX_API __declspec(dllexport)
#elif defined(__GNUC__)
#define L2BOX_API __attribute__((visibility("default")))
#else
#define L2BOX_API
#endif

enum { L2BOX_MAX_ANTENNAS = 1024, L2BOX_MAX_USERS = 256 };

/* The type of a number. A complex element is a pair of them, the real part first. */
enum { L2BOX_FLOAT32, L2BOX_FLOAT64, L2BOX_BFLOAT16, L2BOX_INT8, L2BOX_INT16, L2BOX_INT32 };

/* What `noise` holds, and its axes. A group is `channels_per_group` channels in a row. */
enum {
    L2BOX_N0,         /* real [channel][vector]: the variance E|n|^2 of each sample */
    L2BOX_VARIANCES,  /* real [group][antenna] */
    L2BOX_COVARIANCE, /* complex [group][row][column]: E[n n^H] */
    L2BOX_WHITENER    /* complex [group][row][column]: a matrix W for which W n has the covariance I */
};

enum { L2BOX_MODEL_EFFORT, L2BOX_FAST, L2BOX_NORMAL, L2BOX_BEST };

/* The status of one vector. Any but the first gets outputs of zero, and spoils no other vector. */
enum {
    L2BOX_DETECTED,
    L2BOX_NOT_FINITE, /* its y, h, noise or prior holds a NaN or an infinity */
    L2BOX_BAD_NOISE,  /* its variance is negative, or its covariance is not positive definite */
    L2BOX_OVERFLOW,   /* y and h cannot be in the same units */
    L2BOX_PENDING     /* the call was cancelled first, and the outputs are untouched */
};

/* Element [i][j][k] lies i strides[0] + j strides[1] + k strides[2] elements after `data`. A stride of 0 repeats. */
typedef struct l2box_input {
    const void* data; /* NULL if absent */
    int32_t type;
    ptrdiff_t strides[4];
    double scale; /* multiplies what is read; 0 stands for 1 */
} l2box_input;

typedef struct l2box_output {
    void* data; /* NULL if not wanted */
    int32_t type;
    ptrdiff_t strides[4];
    double scale; /* multiplies what is written; 0 stands for 1, and a negative one turns the LLRs' sign */
    double limit; /* of the magnitude after scaling; 0 stands for the most that the type holds */
} l2box_output;

/* `vectors` received vectors y = H s + n on each of `channels` channels. Start from all zeros, and set `size`.

   Symbols have the labels of 3GPP TS 38.211 section 5.1, except that BPSK is real, with +1 for the bit 0. For that
   standard's BPSK, multiply the user's column of H by (1 + j) / sqrt(2). For its pi/2-BPSK, multiply it by j as well
   at every odd symbol. */
typedef struct l2box_batch {
    size_t size; /* sizeof(l2box_batch), by which a later library knows an earlier caller */
    int64_t channels, vectors;
    int32_t antennas, users;
    const uint8_t* bits_per_symbol; /* for each user: 1, 2, 4, 6, 8 or 10. NULL gives all of them the model's. */
    int32_t effort;
    int32_t noise_kind;
    int64_t channels_per_group; /* 0 stands for 1 */

    l2box_input y;     /* complex [channel][vector][antenna] */
    l2box_input h;     /* complex [channel][antenna][user], for symbols of unit mean energy */
    l2box_input noise; /* needed for LLRs and priors, and by mmse and search */
    l2box_input prior; /* real [channel][vector][user][bit]: a decoder's LLRs. Those returned are then extrinsic. */

    uint8_t* status;       /* [channel][vector], contiguous and required */
    l2box_output llr;      /* real [channel][vector][user][bit]: ln P(1)/P(0), and 0 past a user's own bits */
    l2box_output symbols;  /* complex [channel][vector][user]: the constellation points decided */
    l2box_output estimate; /* complex [channel][vector][user]: the same before slicing */
    l2box_output work;     /* real [channel][vector][3]: the layers run, the nodes visited and the restarts */

    const volatile int32_t* cancel; /* optional: the call soon returns once this is not 0 */

    /* Optional: the layers' factorisation, as Python's `prepare` makes it. */
    l2box_input eigenvalues;  /* real [channel][user] */
    l2box_input eigenvectors; /* complex [channel][row][column] */

    /* real [channel][vector][user]: the variance of the noise and interference in each user's unbiased MMSE estimate,
       at the stated noise. It is 1 / SINR, whatever the model. With a prior, the other users' means are cancelled
       first. A silent user gets the limit. */
    l2box_output variance;
} l2box_batch;

typedef struct l2box_model l2box_model;

/* Read a model from the bytes of a file that `l2box export` wrote. They are copied. */
L2BOX_API const char* l2box_load(const void* bytes, size_t size, l2box_model** model);

L2BOX_API void l2box_free(l2box_model* model);

/* Of the model's QAM order. Every user's LLRs take this many places, and no user may have more bits. */
L2BOX_API int32_t l2box_bits_per_symbol(const l2box_model* model);

/* The bytes of workspace that this batch needs, whatever its numbers of channels and vectors. */
L2BOX_API const char* l2box_workspace_size(const l2box_model* model, const l2box_batch* batch, size_t* size);

/* Fill the batch's outputs. The workspace needs no alignment and no initial content. */
L2BOX_API const char* l2box_detect(const l2box_model* model, const l2box_batch* batch, void* workspace, size_t size);

/* The vector instructions in use: "avx512", "avx2", "neon" or "baseline". */
L2BOX_API const char* l2box_instructions(void);

#ifdef __cplusplus
}
#endif

#endif
