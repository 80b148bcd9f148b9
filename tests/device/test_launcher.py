"""The real launcher and entry points, through the stand-in."""

import numpy as np
import pytest

import gpu_lattice as gl
from batches.validate import checked_contracts
from bench.books import standard_book
from gpu_lattice._backends.cuda import COMPILE_OPTIONS, kernel_source
from gpu_lattice._engine.listed.launch import packed
from gpu_lattice._pricing.run import Run
from tests.books import PRICE_ONLY, assert_same_results, book_of


@pytest.mark.parametrize("rows", [0, 1, 33, 300])
def test_empty_single_and_ragged_books(use_device, rows):
    device, book = use_device(), standard_book(rows).assign(type="put")
    assert_same_results(gl.price(book, backend="cuda", **PRICE_ONLY), gl.price(book, backend="numpy", **PRICE_ONLY))
    assert bool(device.launches) == (rows > 0)
    assert device.used == 0


@pytest.mark.parametrize("reported", [None, 2**30])
def test_a_book_larger_than_memory_goes_in_chunks(use_device, reported):
    device, book = use_device(capacity=1_800_000, reported=reported), standard_book(300)
    assert_same_results(gl.price(book, backend="cuda", **PRICE_ONLY), gl.price(book, backend="numpy", **PRICE_ONLY))
    assert len(device.launches) > 8
    assert device.most_streams_busy == 2
    assert (device.refusals > 0) == (reported is not None)


def test_no_room_for_one_contract_is_an_error(use_device):
    use_device(capacity=100)
    with pytest.raises(MemoryError, match="no room"):
        gl.price(standard_book(5), backend="cuda")


def test_the_stand_in_refuses_what_a_device_would_misread(use_device):
    device = use_device()
    kernel = device.RawModule(code=kernel_source(), options=COMPILE_OPTIONS).get_function("listed_value")
    launch = packed("listed_value", checked_contracts(book_of({}, {})), Run.of(backend="numpy").job, 4)
    fields = launch.fields
    arrays = [
        *map(device.asarray, (fields, launch.shared)),
        device.empty((4, 2), float),
        device.empty((launch.nodes, 2), float),
    ]
    good = [*arrays, *map(np.int32, launch.sizes(2))]
    kernel((1,), (32,), good)
    np.testing.assert_allclose(arrays[2].memory[1], 12.5703, atol=1e-3)

    wrong = [
        (0, fields),
        (0, device.asarray(np.asfortranarray(fields))),
        (0, device.asarray(fields.astype("f4"))),
        (4, 2),
        (4, np.int64(2)),
    ]
    for place, argument in wrong:
        with pytest.raises(TypeError):
            kernel((1,), (32,), [*good[:place], argument, *good[place + 1 :]])
    with pytest.raises(TypeError):
        kernel((1,), (32,), good[:-1])
    with pytest.raises(ValueError, match="no such launch"):
        kernel((0,), (32,), good)
    with pytest.raises(AssertionError, match="AddressSanitizer"):
        kernel((1,), (32,), [*good[:3], device.empty((launch.nodes - 15, 2), float), *good[4:]])
