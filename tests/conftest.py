import gc
import os

import hypothesis
import torch
from llvmlite.binding import get_host_cpu_features

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
torch.set_num_threads(1)
# numba makes so many objects that the usual threshold spends a tenth of its time collecting.
gc.set_threshold(500_000)
# The kernels use this processor's instructions, but are not tuned for its model, which can take a third longer.
os.environ.setdefault("NUMBA_CPU_NAME", "generic")
os.environ.setdefault("NUMBA_CPU_FEATURES", get_host_cpu_features().flatten())


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, so no collection need go through it
