import os

import torch

os.environ.setdefault("MPLBACKEND", "agg")
torch.set_num_threads(1)  # the problems are tiny, and the suite runs one process a core
