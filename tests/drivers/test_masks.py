from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from bmsd_drivers.masks import cells_of, from_inputs, is_spaced, mask_of, to_inputs

CELLS = st.lists(st.integers(1, 1024))


def test_bit_0_is_cell_1():
    assert mask_of([1, 3, 3]) == 0b101
    assert cells_of(0b1010) == [2, 4]
    assert cells_of(-1) == [1]


@given(CELLS)
def test_a_mask_gives_its_cells_back_once_each_and_rising(cells):
    assert cells_of(mask_of(cells)) == sorted(set(cells))


@given(st.sets(st.integers(1, 16)), st.integers(1, 3))
def test_a_mask_is_spaced_when_every_gap_holds_enough_idle_cells(cells, spacing):
    gaps = [above - below - 1 for below, above in pairwise(sorted(cells))]
    assert is_spaced(mask_of(cells), spacing) == all(gap >= spacing for gap in gaps)


def test_cells_map_to_their_inputs_and_back_without_the_unused_ones():
    assert to_inputs(0b101, [1, 2, 16]) == 0x8001
    assert from_inputs(0x8005, [1, 2, 16]) == 0b101
