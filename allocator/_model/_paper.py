"""The settings of Zhou et al. (ICDCS 2022), section VII-A, which are our defaults."""

from allocator._model._units import dbm_to_w

DEVICES = 50
RADIUS_M = 250.0
SHADOWING_DB = 8.0
SAMPLES = 500
CYCLES_PER_SAMPLE = (1e4, 3e4)
LOCAL_ITERATIONS = 10
ROUNDS = 400
PAYLOAD_BITS = 28.1e3
KAPPA = 1e-28
F_MIN_HZ = 0.0  # the paper gives none
F_MAX_HZ = 2e9
P_MIN_DBM = 0.0
P_MAX_DBM = 12.0
NOISE_DBM_PER_HZ = -174.0
BANDWIDTH_HZ = 20e6
ENERGY_WEIGHT = 0.5

P_MIN_W = dbm_to_w(P_MIN_DBM)
P_MAX_W = dbm_to_w(P_MAX_DBM)
NOISE_W_PER_HZ = dbm_to_w(NOISE_DBM_PER_HZ)
