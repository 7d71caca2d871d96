"""The geometry of layered drawings."""

import itertools
import random

import pytest

from bjt_sql.display.layout import TooTangled, arrange

BOX = (100, 50)


def boxes_of(drawing, sizes):
    return [(x, y, x + w, y + h) for n, (w, h) in enumerate(sizes) for x, y in [drawing.corners[n]]]


def overlap(a, b):
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]


def crossings(drawing):
    gaps = {pair for route in drawing.routes.values() for pair in itertools.pairwise(route)}
    return sum(
        (a[1], b[1]) == (c[1], d[1]) and (a[0] - c[0]) * (b[0] - d[0]) < 0
        for (a, b), (c, d) in itertools.combinations(gaps, 2)
    )


@pytest.mark.parametrize("seed", range(8))
def test_boxes_are_apart_and_links_run_down_between_them(seed):
    rng, count = random.Random(seed), 1 + 6 * seed
    sizes = [(2 * rng.randint(5, 100), rng.randint(10, 120)) for _ in range(count)]
    pairs = itertools.combinations(rng.sample(range(count), count), 2)
    links = [pair for pair in pairs if rng.random() < 2.5 / count]
    arcs, edges = links[seed % 3 :: 2], [pair[::-1] for pair in links[1 - seed % 2 :: 2]]
    drawing = arrange(sizes, arcs, edges)
    boxes, (width, height) = boxes_of(drawing, sizes), drawing.size
    assert not any(overlap(*pair) for pair in itertools.combinations(boxes, 2))
    assert all(min(x, y) >= 0 and r <= width and b <= height for x, y, r, b in boxes)
    assert all(boxes[parent][3] < boxes[child][1] for parent, child in arcs)
    assert set(map(frozenset, drawing.routes)) == set(map(frozenset, arcs + edges))
    for (a, b), route in drawing.routes.items():
        for (x, y), box, side in (route[0], boxes[a], 3), (route[-1], boxes[b], 1):
            assert box[0] < x < box[2]
            assert y == box[side]
        for (x, y), (to_x, to_y) in itertools.pairwise(route):
            assert not any(overlap((min(x, to_x), y, max(x, to_x), to_y), box) for box in boxes)


def test_a_shuffled_tree_and_a_shuffled_grid_have_no_crossings():
    rng = random.Random(0)
    tree = [(rng.randrange(n), n) for n in range(1, 49)]
    grid = [(n, n + 1) for n in range(49) if (n + 1) % 7] + [(n, n + 7) for n in range(42)]
    for arcs in tree, grid:
        names = rng.sample(range(49), 49)
        assert crossings(arrange([BOX] * 49, [(names[a], names[b]) for a, b in arcs])) == 0


def test_a_long_chain_needs_no_recursion():
    drawing = arrange([BOX] * 3000, list(itertools.pairwise(range(3000))))
    assert drawing.size[0] == BOX[0]


@pytest.mark.parametrize("arcs", [[(0, n) for n in range(1, 400)], []], ids=["star", "separate"])
def test_many_boxes_side_by_side_are_folded_to_suit_a_screen(arcs):
    width, height = arrange([BOX] * 400, arcs).size
    assert 1 < width / height < 3


def test_too_many_segments_are_refused():
    with pytest.raises(TooTangled):
        arrange([BOX] * 20, list(itertools.combinations(range(20), 2)), budget=200)
