"""Small kernels with known answers, and faulty ones that must be caught."""

from fractions import Fraction

import numpy as np
import pytest
import torch

pytest.importorskip("triton", "3.3.1", "Triton has no build for some platforms")

import triton
import triton.language as tl
from ptx_emulator import (
    BadAccess,
    Divergence,
    EmulationError,
    Race,
    UnknownInstruction,
    emulated,
    table,
)
from ptx_emulator.machine import Kernel
from torch.testing import assert_close
from triton.runtime import JITFunction


@pytest.fixture
def launches():
    with emulated() as found:
        yield found


def numbers(*shape, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    return (100 * torch.randn(shape, generator=generator, dtype=torch.float64)).to(dtype)


@triton.jit
def add(x, y, out, n, BLOCK: tl.constexpr):
    k = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    tl.store(out + k, tl.load(x + k, k < n) + tl.load(y + k, k < n), k < n)


@pytest.mark.parametrize("n", [1, 1000, 1024, 70_000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int8, torch.int64])
def test_masked_addition(launches, n, dtype):
    x, y, out = *numbers(2, n, dtype=dtype), torch.empty(n, dtype=dtype)
    add[lambda given: (triton.cdiv(n, given["BLOCK"]),)](x, y, out, n, BLOCK=512)
    assert torch.equal(out, x + y)


def test_arguments_are_specialised_as_on_a_gpu(launches):
    x, out = numbers(513), torch.empty(512)
    for given, n in (x, 512), (x[1:], 512), (x, 511):
        add[(1,)](given, given, out, n, BLOCK=512)
    vectorised = [any("ld.global.v4" in name for name in own.opcodes) for own in launches]
    assert vectorised == [True, False, False]
    assert add[(1,)](x, x, out, 1, BLOCK=512).src.signature["n"] == "constexpr"


def test_counts(launches):
    x = numbers(384, dtype=torch.float64)
    add[(3,)](x, x, torch.empty_like(x), 384, BLOCK=128, num_warps=4)
    (launch,) = launches
    assert (launch.kernel, launch.grid, launch.warps) == ("test_ptx_emulator.add", (3, 1, 1), 4)
    assert [launch.counts[kind] for kind in ("fp64", "fp32", "memory")] == [12, 0, 36]
    assert launch.opcodes.total() == 12 * launch.longest
    assert "test_ptx_emulator.add" in table(launches)


@triton.jit
def across_lanes(x, order, out, BLOCK: tl.constexpr):
    k = tl.arange(0, BLOCK)
    value = tl.load(x + k)
    tl.store(out + k, tl.cumsum(value, 0))
    tl.store(out + BLOCK + k, tl.gather(value, tl.load(order + k), 0))
    tl.store(out + 2 * BLOCK + k, tl.sum(value) + tl.max(value) * k + tl.argmin(value, 0))
    tl.store(out + 3 * BLOCK + k, tl.sort(value))


@pytest.mark.parametrize("warps", [1, 4, 8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int32])
def test_scans_gathers_reductions_and_sorting(launches, warps, dtype):
    x, out = numbers(128).round().to(dtype), torch.empty(4, 128, dtype=dtype)
    order = numbers(128, dtype=torch.int32) % 128
    across_lanes[(1,)](x, order, out, BLOCK=128, num_warps=warps)
    mixed = x.sum() + x.max() * torch.arange(128) + x.argmin()
    assert torch.equal(out, torch.stack([x.cumsum(0), x[order], mixed, x.sort()[0]]).to(dtype))
    assert launches[0].counts["shuffle"] > 0


@triton.jit
def transpose(x, out, N: tl.constexpr):
    tile = (tl.program_id(1) * tl.num_programs(0) + tl.program_id(0)) * N * N
    at = tile + tl.arange(0, N)[:, None] * N + tl.arange(0, N)[None, :]
    tl.store(out + at, tl.trans(tl.load(x + at)))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64, torch.int8])
def test_transposing_through_shared_memory(launches, dtype):
    x = numbers(6, 32, 32, dtype=dtype)
    transpose[(2, 3)](x, out := torch.empty_like(x), N=32)
    assert torch.equal(out, x.mT) and launches[0].counts["barrier"] > 0


@triton.jit
def collatz(starts, out):
    n, steps = tl.load(starts + tl.program_id(0)), 0
    while n != 1:
        if n % 2 == 0:  # noqa: SIM108 (a branch is the point)
            n = n // 2
        else:
            n = tl.sum(tl.where(tl.arange(0, 128) < 3, n, 0)) + 1
        steps += 1
    tl.store(out + tl.program_id(0), steps)


def test_programs_take_their_own_paths(launches):
    starts, out = torch.tensor([1, 2, 3, 6, 7, 27]), torch.empty(6, dtype=torch.int32)
    collatz[(6,)](starts, out)
    assert out.tolist() == [0, 1, 7, 8, 16, 111]


@triton.jit
def divide(x, y, out):
    k = tl.arange(0, 128)
    a, b = tl.load(x + k), tl.load(y + k)
    tl.store(out + k, a // b)
    tl.store(out + 128 + k, a % b)
    tl.store(out + 256 + k, a // 7 + (a >> 3))


@pytest.mark.parametrize(("dtype", "scale"), [(torch.int32, 1000), (torch.int64, 10**12)])
def test_integer_division(launches, dtype, scale):
    """In 64 bits, LLVM sends the lanes with small numbers down a branch of their own."""
    x, y = numbers(2, 128, dtype=dtype)
    x[::3] *= scale
    divide[(1,)](x, y := y | 1, out := torch.empty(3, 128, dtype=dtype))
    quotient, seventh = (x.div(by, rounding_mode="trunc") for by in (y, 7))
    assert torch.equal(out, torch.stack([quotient, x.fmod(y), seventh + (x >> 3)]))


@triton.jit
def apply(x, out, FUNCTION: tl.constexpr):
    k = tl.arange(0, 128)
    tl.store(out + k, getattr(tl, FUNCTION)(tl.load(x + k)))


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "rsqrt", "floor", "erf"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_library_functions(launches, name, dtype):
    x = numbers(128, dtype=dtype).abs() / 50
    apply[(1,)](x, out := torch.empty_like(x), name)
    assert_close(out, getattr(torch, name)(x), rtol=8 * torch.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 2000), (torch.float64, 1)])
def test_sine_with_its_tables_and_local_memory(launches, dtype, scale):
    x = numbers(128, dtype=dtype) * scale
    apply[(1,)](x, out := torch.empty_like(x), "sin")
    assert_close(out, x.sin(), rtol=8 * torch.finfo(dtype).eps, atol=0)


def test_only_approximate_instructions_are_perturbed():
    x, (rough, again, exact) = numbers(128).abs(), torch.empty(3, 128)
    with emulated(ulps=2):
        for out, name in (rough, "sqrt"), (again, "sqrt"), (exact, "sqrt_rn"):
            apply[(1,)](x, out, name)
    assert torch.equal(exact, x.double().sqrt().float()) and torch.equal(rough, again)
    assert set((rough.view(torch.int32) - exact.view(torch.int32)).tolist()) == {-2, -1, 0, 1, 2}


@triton.jit
def histogram(x, counts, tickets):
    k = tl.program_id(0) * 128 + tl.arange(0, 128)
    tl.store(tickets + k, tl.atomic_add(counts + tl.load(x + k), 1, sem="relaxed"))


def test_atomics(launches):
    x, counts = numbers(384, dtype=torch.int32) % 5, torch.zeros(5, dtype=torch.int32)
    histogram[(3,)](x, counts, tickets := torch.empty_like(x))
    assert counts.tolist() == x.bincount().tolist()
    assert sorted(tickets[x == 0].tolist()) == list(range(counts[0]))


@triton.jit
def reverse(x, scratch, out, BARRIER: tl.constexpr):
    k = tl.program_id(0) * 128 + tl.arange(0, 128)
    tl.store(scratch + k, tl.load(x + k))
    if BARRIER:
        tl.debug_barrier()
    tl.store(out + k, tl.load(scratch + tl.num_programs(0) * 128 - 1 - k))


def test_a_barrier_orders_only_its_own_program(launches):
    x, scratch, out = numbers(3, 256)
    reverse[(1,)](x, scratch, out, BARRIER=True)
    assert torch.equal(out[:128], x[:128].flip(0))
    with pytest.raises(Race, match=r"read by .* from a write .* `scratch`.*test_ptx_emulator.py"):
        reverse[(1,)](x, scratch, out, BARRIER=False)
    with pytest.raises(Race, match=r"program 0 from a write by thread 127 of program 1"):
        reverse[(2,)](x, scratch, out, BARRIER=True)


def test_a_write_over_what_another_thread_read(launches):
    x = numbers(129)
    add[(1,)](x, x, x, 128, BLOCK=128)
    with pytest.raises(Race, match=r"write by .* from a read"):
        add[(1,)](x, x, x[1:], 128, BLOCK=128)


@triton.jit
def scatter(out, by):
    tl.store(out + tl.arange(0, 128) // by, tl.arange(0, 128))


def test_two_writes_to_one_place(launches):
    with pytest.raises(Race, match="different values"):
        scatter[(1,)](torch.empty(128, dtype=torch.int32), 2)


def test_bounds_are_those_of_the_view(launches):
    x, y, out = numbers(3, 100)
    with pytest.raises(BadAccess, match=r"thread 100 .* offset 400 of `x`, which has 400"):
        add[(1,)](x, y, out, 101, BLOCK=128)
    with pytest.raises(BadAccess, match="`out`"):
        add[(1,)](x, y, out[:99], 100, BLOCK=128)
    with pytest.raises(BadAccess, match="offset -4 of `out`"):
        scatter[(1,)](torch.empty(128, dtype=torch.int32), -127)


def run_ptx(body, dtype=torch.int32):
    """For what Triton never emits. On two warps, with %t the thread; gives each one's %out."""
    out = torch.zeros(64, dtype=dtype)
    ptx = f"""
    .extern .shared .align 16 .b8 smem[];
    .visible .entry test(.param .u64 test_param_0) {{
        mov.u32 %t, %tid.x;
        {body}
        ld.param.u64 %base, [test_param_0];
        mad.wide.u32 %at, %t, {out.itemsize}, %base;
        st.global.b{8 * out.itemsize} [%at], %out;
        ret;
    }}"""
    Kernel(ptx, 2, 256).run("test", (1, 1, 1), [("out", out)], 0)
    return out.tolist()


EXCHANGE = (
    "shl.b32 %a, %t, 2; st.shared.b32 [%a], %t; {} xor.b32 %a, %a, {}; ld.shared.b32 %out, [%a];"
)


def test_shared_memory_is_checked():
    assert run_ptx(EXCHANGE.format("bar.sync 0;", 128)) == [t ^ 32 for t in range(64)]
    assert run_ptx(EXCHANGE.format("bar.warp.sync -1;", 4)) == [t ^ 1 for t in range(64)]
    for barrier, partner in ("", 4), ("bar.warp.sync -1;", 128):
        with pytest.raises(Race, match="shared memory"):
            run_ptx(EXCHANGE.format(barrier, partner))
    for partner, message in (256, "Out of bounds"), (2, "Out of bounds|not aligned"):
        with pytest.raises(BadAccess, match=message):
            run_ptx(EXCHANGE.format("bar.sync 0;", partner))


def test_lanes_part_and_meet_again():
    body = """
        mov.u32 %k, 0; mov.u32 %sum, 0; bra.uni LOOP;
    DONE: bar.sync 0; shfl.sync.down.b32 %out, %sum, 1, 31, -1; bra.uni END;
    LOOP: add.s32 %sum, %sum, %k; add.s32 %k, %k, 1; setp.gt.s32 %p, %k, %t; @!%p bra LOOP;
        bra.uni DONE;
    END:"""
    assert run_ptx(body) == [sum(range(t + 1 + (t % 32 < 31))) for t in range(64)]


@pytest.mark.parametrize("together", ["bar.sync 0;", "shfl.sync.bfly.b32 %out, %t, 1, 31, -1;"])
def test_divergence_is_caught(together):
    with pytest.raises(Divergence):
        run_ptx(f"setp.lt.u32 %p, %t, 5; @%p bra END; {together} END:")


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("cvt.rzi.s32.f32 %out, 0f7F000000;", 2**31 - 1),
        ("cvt.rzi.s32.f32 %out, 0f7FC00000;", 0),
        ("cvt.rni.s32.f64 %out, 2.5;", 2),
        ("cvt.s32.s8 %out, 255;", -1),
        ("shr.s32 %out, -8, 40;", -1),
        ("shl.b32 %out, 1, 32;", 0),
        ("bfe.s32 %out, 0xF0, 4, 4;", -1),
        ("bfi.b32 %out, 0xAB, 0xFFFF, 4, 4;", 0xFFBF),
        ("prmt.b32 %out, 0x33221100, 0x77665544, 0x0527;", 0x00552277),
        ("mul.hi.s32 %out, -2, 3;", -1),
        ("clz.b32 %out, 255;", 24),
        ("max.f32 %out, 0f7FC00000, 0f3F800000;", 0x3F800000),
        ("add.rp.f32 %out, 0f3F800000, 0f30000000;", 0x3F800001),
        ("mul.ftz.f32 %out, 0f00000001, 0f4B000000;", 0),
        ("setp.lt.u32 %p, %t, 3; vote.sync.ballot.b32 %out, %p, -1;", 7),
    ],
)
def test_corners_of_single_instructions(code, expected):
    assert run_ptx(code)[0] == expected


def test_fma_rounds_once():
    exact = float(Fraction(0.1) * 10 - 1)
    assert run_ptx("fma.rn.f64 %out, 0.1, 10.0, -1.0;", torch.float64)[0] == exact != 0


@pytest.mark.parametrize("code", ["frobnicate.b32 %out, %t;", "add.cc.u32 %out, %t, %t;"])
def test_unknown_instructions_and_modifiers_are_named(code):
    with pytest.raises(UnknownInstruction, match=code.split()[0]):
        run_ptx(code)


def test_it_compiles_only_if_asked_and_leaves_no_trace(monkeypatch):
    x, out, run = numbers(128), torch.zeros(128), JITFunction.run
    with emulated(execute=False) as launches:
        add[(1,)](x, x, out, 128, BLOCK=128)
    assert len(launches) == 1 and not np.any(out.numpy()) and JITFunction.run is run
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    with pytest.raises(EmulationError, match="TRITON_INTERPRET"), emulated():
        pass
