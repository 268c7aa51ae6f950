"""One trajectory for each of many random models, in place of many for one model."""

from collections.abc import Iterator

import numpy as np

from netket_vmcs.methods.capabilities import Draws, InLaboratory, Record
from netket_vmcs.methods.interface import Task, last_columns

from .average import Sample, Setup, TrajectoryAverage
from .ensemble import Ensemble, Twin
from .starts import Starts, refuse_start
from .tuning import TUNING


def drawn_samples(
    average: TrajectoryAverage, draws: Draws, count: int, n_threads: int
) -> Iterator[Sample]:
    """Yield a trajectory of each further draw, with the settings of `average`, up to `count`."""
    sampler = average.setup.sampler

    def job(task: Task, number: int, in_laboratory: InLaboratory) -> Record:
        if refusal := refuse_start(task):
            raise ValueError(str(refusal))
        own = average.alike(Setup.of(task, sampler, Starts(task, is_drawn=True)))
        sample = own.sample(number)
        kets = [*sample.kets, *(twin.ket for twin in sample.twins)]
        if kets:
            state = Ensemble(task.group, task.dims, kets, np.ones(len(kets)))
            kets = [*in_laboratory(state).kets]
        return _as_record(sample, kets)

    for record in draws.results(job, average.name, count, sampler.budget, n_threads):
        yield _as_sample(record, average)


def _as_record(sample: Sample, kets: list[np.ndarray]) -> Record:
    """Return what docs/files.md describes. The `kets` are the sample's, and then its twins'."""
    record = {"values": sample.values, "top_levels": sample.top_levels, "kets": np.array(kets)}
    record["twin_ratios"] = np.array([twin.log_ratio for twin in sample.twins])
    if sample.repetition is not None:
        record["repeated"], record["change"] = sample.repetition
    return record | {"work": sample.work + TUNING.work_per_draw}


def _as_sample(record: Record, average: TrajectoryAverage) -> Sample:
    """Rebuild a sample, on the times of `average`. Its jumps are of kinds that it does not know."""

    def columns(name: str) -> np.ndarray:
        return last_columns(record[name], average.n_times)

    kets, ratios = list(record["kets"].astype(average.dtype)), record["twin_ratios"].tolist()
    n_own = len(kets) - len(ratios)
    repetition = (columns("repeated"), columns("change")) if "repeated" in record else None
    twins = [*map(Twin, kets[n_own:], ratios)]
    return Sample(
        columns("values"), columns("top_levels"), 0.0, np.zeros((), int), kets[:n_own], repetition,
        twins, record["work"],
    )  # fmt: skip
