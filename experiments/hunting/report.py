"""A hunt's report: each test's worst setting, and the survey that led there."""

from experiments.hunting.results import HuntResult
from experiments.reports.charts import Charts
from experiments.reports.page import Report, Section
from experiments.sweeps.catalogue import label_of
from experiments.sweeps.figures import sample_charts
from experiments.sweeps.report import method_from_paper, sample_sections


def hunt_charts(result: HuntResult) -> Charts:
    return sample_charts(result.survey, result.survey.alarming)


def hunt_report(result: HuntResult) -> Report:
    method = (
        "Each test's worst setting was run again on fresh seeds, so that the search does not inflate its "
        f"rate. It fakes if even the lower bound on that rate is above alpha = {result.alpha:.3%}."
    )
    table = [[label_of(test), *cells] for test, *cells in result.table()]
    each = [
        Section(
            label_of(test),
            [own.in_words(test)],
            code=own.setup_text(test) if own.fakes else "",
            level=3,
        )
        for test, own in result.tests.items()
    ]
    sections = [
        Section("The worst settings", [method], table=table),
        *each,
        *sample_sections(result.survey),
    ]
    return Report(
        "Hunt for fake nonclassicality",
        result.answer,
        sections,
        result.warnings,
        from_paper=method_from_paper(result.survey),
    )
