"""Requests and models shared by the tests of the evaluation package."""

import numpy as np

from shapsens.evaluation import Predictor, Request, Runner, RunStore


def blocks(n_blocks, block_size=4, columns=3, seed=0):
    return np.random.default_rng(seed).random((n_blocks, block_size, columns))


def request(rows, stream="main", page=50):
    def pages(start):
        return (rows[first : first + page] for first in range(start, len(rows), page))

    return Request(stream, len(rows), rows.shape[1], pages)


def runner(model, columns=3, present=None, **options):
    names = [f"x{j + 1}" for j in range(columns)]
    options = {"store": RunStore(), "salt": "", "limit": None, "tol": None} | options
    return Runner(Predictor(model, names, False), present or (lambda rows: rows), **options)


def run(model, rows, page=50, **options):
    """The outputs of one fit, and its runner."""
    with runner(model, rows.shape[2], **options) as active:
        [outputs] = active.run([request(rows, page=page)])
    return outputs, active


def linear(X):
    return X[..., 0] + 2 * X[..., 1]


class Recorded:
    """A model that notes the size of each call."""

    def __init__(self, function=linear):
        self.function = function
        self.sizes = []

    def __call__(self, X):
        self.sizes.append(len(X))
        return self.function(X)
