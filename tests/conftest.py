import gc

import hypothesis
import torch

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
torch.set_num_threads(1)
# numba makes so many objects that the usual threshold spends a tenth of its time collecting.
gc.set_threshold(100_000)
