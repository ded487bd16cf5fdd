"""The fused kernels against the plain torch path, and when they are used."""

import importlib
import threading

import pytest
import torch
from helpers import small
from torch._subclasses.fake_tensor import FakeTensorMode

import torchleo
from torchleo.core.fused import switch
from torchleo.core.fused.threads import on_all_threads


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.slow
def test_every_kernel_gives_what_torch_gives(monkeypatch, two_threads):
    pytest.importorskip("numba")
    passes, used = importlib.import_module("torchleo.core.fused.passes"), set()
    run = passes._run
    monkeypatch.setattr(passes, "_run", lambda kernel, *rest, **named: used.add(kernel) or run(kernel, *rest, **named))
    monkeypatch.setattr(passes, "_WORTH_SHARING", 1000)
    monkeypatch.setattr("torchleo.core.devices._ROW_BLOCK_BYTES", 2**15)
    # An odd K leaves a short band, half a pair of noise, and rows that start within a word of the hash.
    scenario, results = small("harsh", {"radio.subcarriers": 133, "radio.symbols": 14}), []
    for setting in "01":
        monkeypatch.setenv("TORCHLEO_FUSED", setting)
        frames, truth = torchleo.simulate(scenario, 3, 45, start=2**40)
        turned = torch.arange(3.0).mul(1j).exp()[:, None, None]
        own = frames.replace(samples=frames.samples * turned, pilots=frames.pilots * turned)
        own.samples[0, 5, 7] = torch.nan
        results.append((frames, truth, torchleo.acquire(frames), torchleo.acquire(own)))
    assert used == {one for name, one in vars(passes.kernels).items() if name[0] != "_" and hasattr(one, "py_func")}
    (frames, truth, *snapshots), (fused_frames, fused_truth, *fused_snapshots) = results
    assert torch.equal(fused_truth.position, truth.position)
    assert torch.equal(fused_frames.setup.ris_profile, frames.setup.ris_profile)
    assert (fused_truth.paths.gain - truth.paths.gain)[:, 1].abs().max() < 2e-6 * truth.paths.gain[:, 1].abs().max()
    assert (fused_frames.samples - frames.samples).abs().max() < 2e-6 * frames.samples.abs().max()
    for fused, plain in zip(fused_snapshots, snapshots, strict=True):
        assert torch.equal(fused.finite, plain.finite) and (fused.data - plain.data).abs().max() < 1e-4


def test_kernels_wait_for_enough_work_and_take_only_plain_memory(monkeypatch):
    class Passes:
        ON_DISK = True

    monkeypatch.setattr(switch, "_loaded", lambda: Passes)
    monkeypatch.setattr(switch, "_values_seen", 0)
    monkeypatch.delenv("TORCHLEO_FUSED")
    plain = torch.ones(1)
    assert [switch.fused_passes(2**27, plain) for _ in range(2)] == [None, Passes]
    assert not switch.fused_passes(1, plain, torch.ones(1, requires_grad=True))
    assert not switch.fused_passes(1, torch.ones(1, device="meta"))
    assert not switch.fused_passes(1, FakeTensorMode().from_tensor(plain))
    Passes.ON_DISK = False
    assert [switch.fused_passes(2**31, plain) for _ in range(2)] == [None, Passes]


@pytest.mark.parametrize(("setting", "cause"), [("1", "torchleo.fast"), ("yes", "auto, 0 or 1")])
def test_a_setting_that_cannot_be_followed_is_named(setting, cause, monkeypatch):
    monkeypatch.setattr(switch, "_loaded", lambda: None)
    monkeypatch.setenv("TORCHLEO_FUSED", setting)
    with pytest.raises(torchleo.InputError, match=cause):
        torchleo.simulate(small())


def test_threads_do_each_row_once_and_pass_on_an_interruption(two_threads):
    rows, lock = [], threading.Lock()

    def note(start, stop):
        with lock:
            rows.extend(range(start, stop))

    def interrupted(start, stop):
        raise KeyboardInterrupt

    on_all_threads(note, 7)
    assert sorted(rows) == list(range(7))
    with pytest.raises(KeyboardInterrupt):
        on_all_threads(interrupted, 7)
