"""Grouping similar covariances. A poor grouping makes a bracket wider, never wrong."""

import numpy as np

from lqg.numerics.matrices import Array, Indices, diagonal

_MAX_FEATURES = 6


def cluster(covariances: Array, importance: Array, size: int) -> Indices:
    """Label the covariances with at most `size` groups, by halving those with the most weighted spread."""
    features = _features(covariances, importance)
    weighted = importance * features
    squares = weighted * features
    group, groups = np.zeros(len(importance), dtype=np.intp), 1
    everyone = np.arange(len(importance))
    for _ in range(64):
        total = np.bincount(group, importance, groups).clip(min=1e-300)
        centre = np.array([np.bincount(group, row, groups) for row in weighted]) / total
        spread = np.array([np.bincount(group, row, groups) for row in squares]) - total * centre**2
        axis, loss = spread.argmax(axis=0), spread.sum(axis=0)
        widest = np.argsort(-loss)[: size - groups]
        widest = widest[loss[widest] > max(loss.mean() / 2, 0.0)]
        if not widest.size:
            break
        sibling = np.arange(groups)
        sibling[widest] = groups + np.arange(len(widest))
        beyond = features[axis[group], everyone] > centre[axis, np.arange(groups)][group]
        group, groups = np.where(beyond, sibling[group], group), groups + len(widest)
    return np.unique(group, return_inverse=True)[1]


def _features(covariances: Array, importance: Array) -> Array:
    """Return coordinates, one in each row, in which distance measures relative change."""
    scale = np.sqrt(diagonal(covariances).clip(min=1e-300))
    rows, columns = np.triu_indices(scale.shape[1], 1)
    correlation = covariances[:, rows, columns] / (scale[:, rows] * scale[:, columns])
    features = np.hstack([2 * np.log(scale), np.sqrt(2) * np.arctanh(correlation.clip(-0.999999, 0.999999))])
    if features.shape[1] > _MAX_FEATURES:
        leading = np.argsort(-importance)[:128]
        centred = (features[leading] - features[leading[0]]) * np.sqrt(importance[leading, None])
        features = features @ np.linalg.svd(centred, full_matrices=False).Vh[:_MAX_FEATURES].T
    return np.ascontiguousarray(features.T)
