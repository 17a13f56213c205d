"""The network as a dense matrix, written from its definition and without any FFT."""

import numpy as np
from scipy.linalg import expm


def system_matrix(network):
    apart = np.abs(np.subtract.outer(np.arange(network.nodes), np.arange(network.nodes)))
    distances = np.minimum(apart, network.nodes - apart).astype(float)
    weights = np.power(distances, -network.alpha, out=np.zeros_like(distances), where=apart > 0)
    coupling = network.epsilon * np.exp(-1j * network.phi) * weights / weights.sum(1, keepdims=True)
    return 2j * np.pi * network.frequency_hz * np.eye(network.nodes) + coupling


def propagator(network, time_s):
    return expm(system_matrix(network) * time_s)
