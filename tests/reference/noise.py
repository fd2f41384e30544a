"""The noise in plain integers, so that the references meet the same draws as the kernels."""

import numpy as np

M64, M32 = 2**64 - 1, 2**32 - 1


def salt(key, counter):
    bits = (key + (counter + 1) * 0x9E3779B97F4A7C15) & M64
    bits = ((bits ^ bits >> 30) * 0xBF58476D1CE4E5B9) & M64
    bits = ((bits ^ bits >> 27) * 0x94D049BB133111EB) & M64
    return bits ^ bits >> 31


def chance(p):
    return float(np.float32(p))


class Noise:
    def __init__(self, seed):
        self.key = salt(salt(seed, 0), 0)

    def uniform(self, step, index):
        mixed = salt(self.key, step)
        bits = (mixed + index * 0x9E3779B9) & M32
        bits = ((bits ^ bits >> 16) * 0x7FEB352D) & M32
        bits = ((bits ^ bits >> 15 ^ mixed >> 32) * 0x846CA68B) & M32
        return (bits >> 8) / 2**24

    def between(self, step, low, high, index=0):
        return low + (high - low) * (salt(salt(self.key, step), index) >> 11) / 2**53
