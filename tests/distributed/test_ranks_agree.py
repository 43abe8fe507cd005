"""Five elements on 1, 2, 3 and 6 gloo ranks: uneven shares, and a rank with none. All groups run once."""

import os
import subprocess
import sys

import pytest
import rank_jobs
import torch

from fwi_torch.linalg.spectral import resample
from fwi_torch.parallel.sharding import Shards

several_ranks = pytest.mark.parametrize("size", rank_jobs.SIZES[1:])
SAME_SPEED = 0.5  # m/s


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """(group, rank) ↦ what that rank found."""
    folder = tmp_path_factory.mktemp("ranks")
    # Only a process without threads can be forked safely.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    run = subprocess.run([sys.executable, rank_jobs.__file__, folder], env=environment, capture_output=True, text=True)

    def read(group, rank=0):
        path = folder / f"{group}.{rank}.result"
        assert path.exists(), f"rank {rank} of {group} hung or failed:\n{run.stderr}"
        return torch.load(path)

    return read


def every_rank(results, size):
    return [results(f"all_{size}", rank) for rank in range(size)]


def test_the_single_process_finds_the_lesion_with_regions(results):
    alone = results("all_1")
    assert alone["regions"] >= 1
    for method in ("dense", "matrix-free"):
        truth = resample(rank_jobs.true_speed(), alone[method].shape)
        assert (alone[method] - truth).norm() < (1540 - truth).norm()
        assert (alone[method] - 1540).abs().max() > 20 * SAME_SPEED


@several_ranks
def test_noisy_data_are_the_same(results, size):
    expected = results("all_1")["data"]
    for found in every_rank(results, size):
        assert (found["data"] - expected).norm() < 1e-3 * expected.norm()


@several_ranks
@pytest.mark.parametrize("method", ["dense", "matrix-free", "hybrid", "tomography"])
def test_the_inversion_is_the_same(results, size, method):
    for found in every_rank(results, size):
        assert (found[method] - results("all_1")[method]).abs().max() < SAME_SPEED


@several_ranks
def test_the_textures_and_their_variances_are_the_same(results, size):
    expected = results("all_1")["textures"]
    assert {"speckle", "layers", "mottle"} < set(expected)
    for found in every_rank(results, size):
        for name, values in expected.items():
            assert (found["textures"][name] - values).norm() < 0.05 * values.norm(), name


@several_ranks
def test_every_rank_gets_a_whole_scan_and_its_gradient(results, size):
    for found in every_rank(results, size):
        for values, expected in zip(found["scan"], results("all_1")["scan"], strict=True):
            assert (values - expected).norm() < 1e-6 * expected.norm()


@pytest.mark.parametrize("rank", [0, 1])
def test_the_memory_estimate_covers_the_exchanges(results, rank):
    estimate, peak = results("memory", rank)
    assert estimate == pytest.approx(peak, rel=0.15)


def test_the_learned_prior_gives_the_same(results):
    for found in every_rank(results, 2):
        assert (found["learned"] - results("all_1")["learned"]).abs().max() < SAME_SPEED


@several_ranks
@pytest.mark.parametrize("space", ["2D", "3D"])
def test_every_rank_gets_the_whole_data_and_derivatives(results, size, space):
    for found in every_rank(results, size):
        for values, expected in zip(found[space], results("all_1")[space], strict=True):
            assert (values - expected).norm() < 1e-6 * expected.norm()


@several_ranks
def test_ranks_share_out_the_mixtures_of_a_dense_array(results, size):
    counts, *derivatives, speed = results("all_1")["mixtures"]
    assert counts[0] < max(rank_jobs.SIZES) <= counts[1] < 16
    assert (speed - 1540).abs().max() > 20 * SAME_SPEED
    for own_counts, *own_derivatives, own_speed in (found["mixtures"] for found in every_rank(results, size)):
        assert own_counts == counts
        assert (own_speed - speed).abs().max() < SAME_SPEED
        for values, expected in zip(own_derivatives, derivatives, strict=True):
            assert (values - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(("size", "shares"), [(2, [2, 3]), (3, [1, 2, 2]), (6, [0, 1, 1, 1, 1, 1])])
def test_a_rank_holds_only_its_share_of_the_fields(results, size, shares):
    assert [found["fields"] for found in every_rank(results, size)] == shares


@several_ranks
def test_collectives_take_complex_values_views_and_empty_shares(results, size):
    whole = torch.arange(20.0).reshape(5, 4) * (1 + 2j)
    for rank, entry in enumerate(every_rank(results, size)):
        found = entry["collectives"]
        assert torch.equal(found["gather"], whole.conj())
        assert torch.equal(found["transpose"], whole[:, Shards(rank, size).part(4)])
        assert torch.equal(found["transpose back"], whole[Shards(rank, size).part(5)])
        assert torch.equal(found["sum"], whole.sum(0))
        assert torch.equal(found["whole"].flatten(1), whole)
        for total, column in zip(found["sums in turn"], whole.T[rank::size], strict=True):
            assert torch.equal(total, size * (size + 1) / 2 * column)
        assert (found["largest"], found["agree"].item()) == (size - 1, 7)


@several_ranks
def test_a_shared_factor_is_the_plain_one_and_fails_on_every_rank(results, size):
    for error, mended_error, message in (found["factors"] for found in every_rank(results, size)):
        assert error < 1e-10
        assert mended_error < 1e-8
        assert "not positive definite" in message


@several_ranks
def test_every_rank_raises_when_one_cannot_go_on(results, size):
    for found in every_rank(results, size):
        assert "stopped at residual" in found["refusals"]["one rank's solve"]
        assert "use one process" in found["refusals"]["second derivative"]


@pytest.mark.parametrize(("group", "size"), [("from_3", 1), ("from_1", 2)])
def test_a_checkpoint_resumes_on_another_number_of_ranks(results, group, size):
    alone = results("all_1")
    for rank in range(size):
        found = results(group, rank)
        assert 1 < found["steps"][0] < alone["steps"]
        assert (found["speed"] - alone["dense"]).abs().max() < SAME_SPEED


def test_a_group_of_some_ranks_gives_the_same(results):
    for rank in (1, 2):
        assert (results("subgroup", rank) - results("all_1")["dense"]).abs().max() < SAME_SPEED


def test_a_rank_that_dies_ends_the_others_with_an_error(results):
    for survivor in (0, 2):
        assert results("lost", survivor)["error"]


@pytest.mark.parametrize("group", ["none", "None"])
def test_a_network_under_ddp_gets_one_process_s_gradients(results, group):
    expected = results("trained_1")[group]
    assert all((results("trained_2", rank)[group] - expected).norm() < 1e-4 * expected.norm() for rank in (0, 1))


def test_ranks_that_differ_agree_or_end_with_the_cause(results):
    first, second = results("disagree", 0), results("disagree", 1)
    assert torch.equal(first["rounding"], second["rounding"])
    for name, cause in (("prior", "a bad weight"), ("data", "different measurements"), ("losses", "different losses")):
        assert cause in first[name]
        assert cause in second[name]
    for exchange in ("sum", "gather", "trade"):
        assert "timed out while it waited" in first[f"timeout in a {exchange}"]


def test_a_free_rank_takes_the_tasks_that_a_busy_one_has_not_reached(results):
    assert [results("disagree", rank)["turns"] for rank in (0, 1)] == [[0, 2, 3, 4], [1]]
