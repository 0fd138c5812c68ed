"""The figures that the paper reports, to set beside ours."""

from typing import NamedTuple

# With one column marked, by rows and columns. Those that are left out are 1.
AUC_OF_ONE_COLUMN = {(10, 10): 0.85, (10, 100): 0.70, (10, 1000): 0.58, (100, 1000): 0.97}
# With one column marked, by the share of cells attacked: at variances of 0.001, 0.1, 1 and 10.
AUC_UNDER_NOISE = {
    0.5: (1, 1, 1, 1),
    0.75: (1, 1, 1, 1),
    0.9: (1, 0.97, 0.99, 0.87),
    0.95: (1, 0.78, 0.85, 0.69),
}
# On every table below, before the attack and after it.
AUC_OF_GENERATED = 1


class Generated(NamedTuple):
    selected: int
    to_real: float
    to_marked: float
    score: float
    marked_score: float


# The paper has no CTGAN. These are its figures for CTAB-GAN, which is built on it.
GENERATED = {
    ("California", "TVAE"): Generated(8, 0.1327, 0.0004, 0.736, 0.735),
    ("California", "CTGAN"): Generated(8, 0.1683, 0.0004, 0.577, 0.577),
    ("California", "TabDDPM"): Generated(5, 0.0222, 0.0004, 0.823, 0.823),
    ("Gesture", "TVAE"): Generated(32, 0.1198, 0.0004, 0.418, 0.419),
    ("Gesture", "CTGAN"): Generated(32, 0.1771, 0.0004, 0.411, 0.409),
    ("Gesture", "TabDDPM"): Generated(32, 0.0602, 0.0004, 0.575, 0.554),
    ("House", "TVAE"): Generated(16, 0.0658, 0.0004, 0.448, 0.449),
    ("House", "CTGAN"): Generated(16, 0.0926, 0.0004, 0.327, 0.328),
    ("House", "TabDDPM"): Generated(7, 0.0315, 0.0004, 0.638, 0.638),
    ("Wilt", "TVAE"): Generated(5, 0.0906, 0.0003, 0.500, 0.494),
    ("Wilt", "CTGAN"): Generated(5, 0.1003, 0.0004, 0.666, 0.666),
    ("Wilt", "TabDDPM"): Generated(5, 0.0767, 0.0005, 0.892, 0.886),
    ("Higgs", "TVAE"): Generated(24, 0.1797, 0.0003, 0.665, 0.665),
    ("Higgs", "CTGAN"): Generated(24, 0.0606, 0.0004, 0.602, 0.601),
    ("Higgs", "TabDDPM"): Generated(24, 0.0142, 0.0003, 0.713, 0.713),
}
