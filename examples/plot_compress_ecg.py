"""
Compressing an ECG to a stated error
====================================

A monitor may keep a broken line in place of every sample, as long as no sample is off by more than
a stated amount. ``max_error`` states it, and `GreenOMP` finds few knots that keep it. The code is
stored in a file, and restored from there. The ECG is that of PyWavelets' sample data.
"""

import pickle
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pywt.data
import scipy.sparse

from skdiffreg import GreenOMP

ecg = pywt.data.ecg().astype(np.float32)
max_error = 8  # In the recorder's units, of which a heartbeat spans about 350.

coder = GreenOMP(max_error=max_error, output="code")
code = coder.fit_transform(ecg[None])

# %%
# The code is a sparse array, and the fitted estimator knows how to read it.

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    scipy.sparse.save_npz(folder / "ecg.npz", code)
    (folder / "coder.pkl").write_bytes(pickle.dumps(coder))

    reader = pickle.loads((folder / "coder.pkl").read_bytes())
    restored = reader.inverse_transform(scipy.sparse.load_npz(folder / "ecg.npz"))[0]

print(f"{code.nnz} values stand for {len(ecg)} samples.")
print(f"The largest error is {np.abs(restored - ecg).max():.3f}.")

# %%
# The knots crowd into the heartbeats, and the error stays between the dashed lines.

_, (top, bottom) = plt.subplots(
    2, sharex=True, height_ratios=(3, 1), figsize=(9, 5.5), layout="constrained"
)
top.plot(ecg, color="0.7", linewidth=2.5, label=f"{len(ecg)} samples")
top.plot(restored, "o-", markevery=code.indices, ms=3, linewidth=1, label=f"{code.nnz} knots")
top.set(title=f"An ECG, restored within {max_error} units", ylabel="Voltage")
top.legend(loc="upper left")
bottom.plot(restored - ecg, linewidth=0.8)
bottom.hlines([-max_error, max_error], 0, len(ecg), color="0.3", linestyle="--", linewidth=0.8)
bottom.set(xlabel="Sample", ylabel="Error")
plt.show()
