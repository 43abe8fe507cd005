"""The score ranks regions as the data do."""

from dataclasses import replace

import pytest
import torch
from small_cases import CYST, QUICK, case, clean_run

from fwi_torch.api import check_inversion
from fwi_torch.waveform.score import Score
from fwi_torch.waveform.texture import SEARCHED_FIELDS


def refiner_of(measurement, **keys):
    pipeline = check_inversion(measurement, replace(QUICK, noise=0.02), **keys)
    return pipeline.stages[pipeline.names.index("search")].refiner


def found_model():
    return clean_run().reports[-1].current.parts


@pytest.mark.parametrize("ghosts", [-1, 1])
def test_the_true_lesion_scores_below_its_range_ghost(ghosts):
    refiner, model = refiner_of(case(CYST)[0]), found_model()
    (lesion,), band = model.regions, refiner.band
    shift = ghosts * refiner.problem.range_ghost(band.count, refiner.grid)
    ghost = lesion._replace(values=lesion.kind.moved(lesion.values, *lesion.values.new_tensor([[shift], [0], [0.7]])))
    true, false = (refiner.settled(refiner.begun(model, [own]), band, "none") for own in (lesion, ghost))
    assert true.score < false.score - 50


def test_a_mask_of_ones_and_weights_near_one_leave_the_score_as_it_is():
    def score(measurement, **keys):
        refiner, model = refiner_of(measurement, **keys), found_model()
        own = Score(refiner.problem, model, refiner.band, refiner.band.wavelength, SEARCHED_FIELDS)
        return own(model.regions), own([])

    def weighted(prediction, data):
        return data - prediction, torch.full(data.shape, 1.002)

    measurement = case(CYST)[0]
    expected = score(measurement)
    assert score(replace(measurement, mask=torch.ones(measurement.data.shape, dtype=torch.bool))) == expected
    assert score(measurement, misfit=weighted) == pytest.approx(expected, rel=0.01)
