"""How runs are packed into blocks, chosen from the shapes and the device."""

import math
import os
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from sabjax import checks
from sabjax.checks import Array
from sabjax.kernel.blocks import Block, Stretches

_CACHED = 8192  # coordinates in a CPU block that fit the L2 cache with their next values and their noise
_LANES = 8  # runs on the last axis come in whole vectors
_WIDE = 64  # from this p on, a single run's rows fill the vectors
_HASHES = 32768  # drawn at once, to spread the cost of starting a loop
_PAIRS = 1024  # drawn at once, at most
_TPU_SPILL = 2.2
_CUBLAS = 2**22  # bytes of workspace for a GPU's matrix products
_CALL = 1024  # iterations in one call on an accelerator
_RECORD = 4  # iterations that cost as much as one record


@dataclass(frozen=True)
class Layout:
    """A block holds `runs` runs on each device. `threads` blocks are under way at a time."""

    block: Block
    runs: int
    threads: int
    serial: bool  # every core has a block of its own, so XLA should not spread one over several
    stretches: int  # in one call of the compiled program


@dataclass(frozen=True)
class Workload:
    """What the layout depends on."""

    runs: int
    n: int
    p: int
    exact: bool  # gradients are products with all the data, which runs should share
    dense: bool  # mixing is a matrix product
    draws: int  # hashes per run and pair of iterations
    mail: int  # numbers that a run keeps for messages that may be lost or late
    bytes_per_run: int
    bytes_per_record: int
    shared_bytes: int  # of the data and the weights
    gaps: Array  # between the records

    def bytes_on_device(self, runs: int, stretches: int, platform: str) -> int:
        """The estimate for one call on an accelerator, set to lie above XLA's own plans for a T4 and a TPU v5e."""
        size = self.shared_bytes + runs * (3 * self.bytes_per_run // 2 + stretches * self.bytes_per_record) + 2**13
        if platform != "tpu":
            return size + _CUBLAS * (self.dense and self.p * runs > 1)
        # A TPU pads each row that it gathers to 128 numbers, and keeps large gathers apart in its main memory.
        size += max(900_000 if runs == 1 else 30_000, 20 * self.n * (-self.p * runs % 128))
        return int(size * (_TPU_SPILL if 4 * runs * self.n * self.p > 2**25 else 1))


def choose_layout(work: Workload, devices: list[Any], plain: bool = False) -> Layout:
    """On a CPU, small blocks that stay in cache, on every core. On an accelerator, all the runs that fit."""
    per_device, size = -(-work.runs // len(devices)), work.n * work.p
    runs_last = (work.p < _WIDE or work.exact) and not plain
    if on_cpu := devices[0].platform == "cpu":
        threads = max(1, cores() // len(devices))
        room = checks.memory_limit() // (8 * cores()) if work.bytes_per_run > 1e6 else 2**28
        # With long rows, a block of four times that loses less to the cache than it saves on calls.
        long_rows = max(4 * _CACHED // (size + work.mail // 3), 1)
        wanted = min(max(_CACHED // size, 4 * _LANES), 256) if runs_last else long_rows
    else:
        threads, wanted = 1, per_device
        free = 0.8 * (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
        room = int((free - work.bytes_on_device(1, 0, devices[0].platform)) / 1.5)
        room = int(room / _TPU_SPILL) if devices[0].platform == "tpu" else room
    most = max(1, min(wanted, room // work.bytes_per_run))
    blocks = threads * math.ceil(per_device / (most * threads))
    runs = -(-per_device // blocks)
    if runs_last and runs > _LANES:
        runs = min(_LANES * -(-runs // _LANES), max(most, runs))
    threads, runs_last = min(threads, -(-per_device // runs)), runs_last and runs > 1
    stretches = _clip(2**20 // (runs * work.bytes_per_record), 2, 256)
    if on_cpu and not plain:
        block = Block(runs_last, _clip(_HASHES // (runs * work.draws + 1), 1, _PAIRS), 0)
    else:
        block = Block(runs_last, 0, _stretch_length(work.gaps))
        stretches = _clip(min(_CALL // block.length, 1 + int(np.ceil(work.gaps / block.length).sum())), 1, stretches)
    return Layout(block, runs, threads, on_cpu and threads * len(devices) >= cores(), stretches)


def next_stretches(layout: Layout, marks: Array, k: int, reach: int) -> tuple[Stretches, slice]:
    """From k to each of the next records in turn, about `reach` steps in all, and which records those are."""
    start = max(k, 0)
    first = int(np.searchsorted(marks, k, side="right"))
    stops = ahead = marks[first : first + layout.stretches]
    if length := layout.block.length:  # a call takes as long whether or not its stretches are used
        lasts = np.minimum(ahead, start + length * layout.stretches)
        cuts = [np.arange(a, b, length)[1:] for a, b in zip([start, *lasts], lasts, strict=False)]
        stops = np.unique(np.concatenate([lasts, *cuts]))[: layout.stretches]
    elif ahead[-1] > (end := (start + reach) | 1 if reach > 2 else start + reach):  # odd: both halves of a draw
        stops = np.union1d(ahead[ahead < end], end)
    slots = np.arange(layout.stretches)
    padded = stops.take(slots, mode="clip").astype(np.int32)
    record = (ahead[ahead.searchsorted(padded)] == padded) & (slots < len(stops))
    return Stretches(np.int32(start), padded, record, np.int32(len(stops))), slice(first, first + int(record.sum()))


def _stretch_length(gaps: Array) -> int:
    """The length that wastes the least on idle iterations and on records that nobody asked for."""
    lengths, counts = np.unique(gaps, return_counts=True)
    return min(range(1, _CALL + 1), key=lambda length: counts @ -(-lengths // length) * (length + _RECORD))


def local_devices() -> list[Any]:
    """This process's devices, or the one chosen with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _clip(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)
