// The right answers, from trying every vector of symbols and from the textbook's MMSE.
#pragma once

#include "support.hpp"

constexpr int kTypes[] = {L2BOX_FLOAT32, L2BOX_FLOAT64};

inline double tolerance(int type) { return type == L2BOX_FLOAT32 ? 2e-3 : 1e-6; }

// LLRs are compared only up to certainty.
std::vector<double> clipped(std::vector<double> llrs);

struct Exact {
    std::vector<Complex> symbols;  // the likeliest
    std::vector<double> llr;       // extrinsic
};

Exact by_brute_force(const Link& link);

// Each user's unbiased estimate is demapped as if the rest were Gaussian noise, of these variances.
std::vector<double> textbook_mmse(const Link& link);
std::vector<double> textbook_variances(const Link& link);

bool carries_its_bits(const Link& link, int vector);

// What `general` is to decide: the likeliest vector, or the LLRs' signs where the channel cannot carry the bits.
std::vector<Complex> decisions(const Link& link, std::vector<Complex> likeliest, const std::vector<double>& llrs);
