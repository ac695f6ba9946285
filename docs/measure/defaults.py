"""Search for one set of default constants that suits square and tall channels alike.

The search starts from a detector's present values, and minimises the mean logarithm of the bit errors over the
links below. It prints the result, and the errors on draws that the search did not see.

The defaults are for 20 iterations. The 16-QAM values of l2box and ps-admm were chosen for 128x128 at 20 dB. The others
up to 256-QAM minimise this search's objective.
"""

from itertools import product

import numpy as np
from scipy.optimize import minimize

import l2box

SIZES = ((64, 64), (16, 16), (64, 32), (64, 16), (64, 32))
# One SNR for each size, on the slope of its curve. The last is high, so that an error floor costs something.
SNR_DB = {4: (10, 12, 6, 3, 30), 16: (20, 22, 14, 10, 40), 64: (29, 30, 20, 16, 40), 256: (36, 38, 26, 22, 50)}
SYMBOLS = 2**13
VECTORS_PER_CHANNEL = 4


def search(name, qam, evaluations=150):
    start = l2box.load(name, qam)
    constants = {key: np.array(start.options[key]) for key in start.tunable}
    ends = np.cumsum([value.size for value in constants.values()])
    links = [l2box.Link(*size, qam, vectors_per_channel=VECTORS_PER_CHANNEL) for size in SIZES]

    def scaled(logarithms):
        pairs = zip(constants.items(), np.split(np.exp(logarithms), ends[:-1]), strict=True)
        return {key: (value * factors.reshape(value.shape)).tolist() for (key, value), factors in pairs}

    def draws(symbols, stream):
        pairs = zip(links, SNR_DB[qam], strict=True)
        return [link.draw(symbols // link.users, snr, stream=stream) for link, snr in pairs]

    def errors(options, batches):
        detector = l2box.load(name, qam, **options)
        return [int((detector.bits(each.y, each.h, each.n0) != each.bits).sum()) for each in batches]

    tuning, unseen, simplex = draws(SYMBOLS, "tune"), draws(8 * SYMBOLS, "test"), np.eye(ends[-1] + 1, ends[-1], -1)
    found = minimize(
        lambda logarithms: np.log(10 + np.array(errors(scaled(logarithms), tuning))).mean(),
        simplex[0],
        method="Nelder-Mead",
        options={"maxfev": evaluations, "initial_simplex": simplex / 2},
    )
    best = scaled(found.x)
    print(f"{name}, {qam}-QAM: {best} makes {errors(best, unseen)} bit errors, the defaults {errors({}, unseen)}")


def defaults(run):
    """Look for better default penalties of l2box, ps-admm and admm. It only prints."""
    for name, qam in product(("l2box", "ps-admm", "admm"), SNR_DB):
        search(name, qam)


GROUPS, TABLES = {"defaults": defaults}, {}
