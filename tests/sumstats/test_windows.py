"""Windows as tasks: the answer does not depend on where they run."""

import numpy as np
import pytest

import pcdist
from pcdist.execution.executor import Executor
from pcdist.sources.options import ReadOptions
from pcdist.sumstats.agreement import inconsistent
from pcdist.sumstats.evidence import StudyEvidence
from pcdist.sumstats.matching import Associations
from pcdist.sumstats.panel import ReferencePanel, open_panel
from pcdist.sumstats.tasks import Tasks
from tests.plink_kit import cohort, filled, write_bed
from tests.sumstats.kit import people, study

POSITIONS = 1000 * (1 + np.arange(120)) + 10**7 * (np.arange(120) // 25)


def content(result):
    return {key: value for key, value in result.to_dict().items() if key != "seconds"}


def test_one_thread_threads_and_workers_agree(tmp_path, monkeypatch):
    table, bed = study(tmp_path, bp_position=POSITIONS)
    bim = tmp_path / "panel.bim"
    lines = bim.read_text().splitlines(keepends=True)
    bim.write_text("".join(lines[:80] + [f"2{line[1:]}" for line in lines[80:]]))
    threads = pcdist.select(table, ld=bed, refine=True)
    assert threads.selected == ["x5", "x60", "x117"]
    assert content(pcdist.select(table, ld=bed, refine=True, workers=2)) == content(threads)

    # Windows that start with an odd variant are now too large for a task.
    monkeypatch.setattr(
        "pcdist.sumstats.within.WindowJob.memory", lambda job: int(job.variants[0] % 2) << 60
    )
    assert content(pcdist.select(table, ld=bed, refine=True)) == content(threads)

    def in_turn(self, work, parts, *_):
        return [work(self.evidence, part, self.executor) for part in parts]

    monkeypatch.setattr("pcdist.sumstats.tasks.Tasks.each", in_turn)
    assert content(pcdist.select(table, ld=bed, refine=True)) == content(threads)


def test_genotypes_in_memory_are_cut_by_the_tables_positions(tmp_path):
    table, _ = study(tmp_path)
    result = pcdist.select(table.assign(POS=POSITIONS), ld=people()[2], refine=True)
    assert result.selected == ["x5", "x60", "x117"]


def test_the_panels_correlations_are_those_of_its_filled_calls(tmp_path, monkeypatch):
    monkeypatch.setattr("pcdist.sumstats.panel._CELLS", 1)
    calls, columns = cohort(n=1300, missing=0.05)[0], np.array([7, 3, 4, 90, 3])
    for ld in (write_bed(tmp_path / "g", calls), calls):
        with Executor() as executor:
            found = open_panel(ld, ReadOptions(), executor).among(columns)
        assert found == pytest.approx(np.corrcoef(filled(calls)[:, columns].T), abs=1e-12)


def test_gains_are_joined_and_min_gain_drops_the_least(tmp_path):
    table, bed = study(tmp_path, bp_position=POSITIONS)
    gains = pcdist.select(table, ld=bed, refine=True).gains
    alone = table.set_index("SNP").z[list(gains)] ** 2
    assert gains == pytest.approx((alone / (alone + 2998)).to_dict())
    least, second, _ = sorted(gains, key=gains.get)
    result = pcdist.select(table, ld=bed, min_gain=(gains[least] + gains[second]) / 2)
    assert result.selected == [name for name in gains if name != least]


def test_a_time_limit_gives_no_partial_answer(tmp_path):
    table, bed = study(tmp_path, bp_position=POSITIONS)
    with pytest.raises(pcdist.PcdistError, match="time limit"):
        pcdist.select(table, ld=bed, time_limit=0)


def slow_contradictions(evidence):
    """Invert anew after each variant that is taken out. All variants are one block."""
    left, found = np.arange(len(evidence.study.z)), []
    z, matrix, people = evidence.z(left), evidence.among(left), evidence.people
    plausible = 2 * (np.abs(z) + np.abs((matrix - np.eye(len(z))) * z).max(axis=1))
    fitted = len(z) - evidence.noise(left) @ np.linalg.inv(matrix).diagonal()
    error = np.sqrt(1 + (z**2).max() / people) / max(1 - fitted / people, 0.3)
    while True:
        inverse = np.linalg.inv(matrix[np.ix_(left, left)])
        score = (np.abs(inverse @ z[left]) - plausible[left]) / np.sqrt(inverse.diagonal()) / error
        if score.max() <= 5:
            return sorted(found)
        found.append(left[score.argmax()])
        left = np.delete(left, score.argmax())


def test_the_bound_that_skips_blocks_hides_no_contradiction():
    rng, at, counts = np.random.default_rng(0), np.arange(40), []
    matrix, unknown = 0.97 ** np.abs(at - at[:, None]), np.full(40, np.nan)
    panel = ReferencePanel(
        "", [], True, frozenset(), None, np.ones(40), unknown, unknown, matrix=matrix
    )
    for size in np.linspace(3, 9, 60):
        z = size * matrix[20] + np.linalg.cholesky(matrix) @ rng.standard_normal(40)
        z[rng.choice(40, 2)] *= rng.uniform(-1, 1, 2)
        evidence = StudyEvidence(
            Associations(at, at, z, 10**4, np.ones(40), unknown, None), panel, False
        )
        with Executor() as executor:
            found = inconsistent(Tasks(evidence, executor)).tolist()
        assert found == slow_contradictions(evidence)
        counts.append(len(found))
    assert {0, 1, 2} <= set(counts)
