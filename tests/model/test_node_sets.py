"""The paper's node sets and summation matrices, against their definitions by tuple ids."""

import numpy as np
import pytest

import hadmm_pp as hp
from tests.nets import two_level_net


@pytest.fixture(scope="module")
def tree():
    return hp.hierarchy(two_level_net())


def below(lower, upper):
    return len(lower.id) > len(upper.id) and lower.id[: len(upper.id)] == upper.id


def test_node_sets_follow_from_the_ids(tree):
    nodes = list(tree)
    childless = [node for node in nodes if not any(below(other, node) for other in nodes)]
    assert tree.leaves() == childless
    assert tree.branching() == [node for node in nodes if node not in childless]
    assert [len(tree.level(level)) for level in range(1, tree.levels + 1)] == [1, 1, 2, 4, 12]
    for node in nodes:
        assert tree.descendants(node) == [other for other in nodes if below(other, node)]
        assert tree.ancestors(node) == [other for other in nodes if below(node, other)]
        assert tree.leaves(node) == [leaf for leaf in childless if below(leaf, node)]


def test_summation_matrix_sums_the_profiles_below_a_node(tree):
    random = np.random.default_rng(0)
    power = {leaf: random.normal(size=5) for leaf in tree.leaves()}
    stacked = np.concatenate(list(power.values()))
    for node in tree.branching():
        own = [leaf for leaf in power if below(leaf, node)]
        weights = {leaf: random.normal() for leaf in own[1:]}
        plain, weighted = tree.summation_matrix(node, 5), tree.summation_matrix(node, 5, weights)
        assert plain @ stacked == pytest.approx(sum(power[leaf] for leaf in own))
        assert weighted @ stacked == pytest.approx(sum(a * power[x] for x, a in weights.items()))


def test_a_node_of_another_hierarchy_is_refused(tree):
    with pytest.raises(hp.InputError, match="not a node of this hierarchy"):
        tree.descendants(hp.hierarchy(two_level_net()).roots[0])
