"""The first sentences of a report whose episodes ran on a real system."""

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables import measured
from aegis_agents.report.wording.formats import number
from aegis_agents.report.wording.labels import sentence_on_main_setting


def _origin(results: Results) -> list[str]:
    facts = [record["system"] for record in results.records if "system" in record]
    days = sorted({fact["started"].partition("T")[0] for fact in facts})
    when = ""
    if days:
        when = f" on {days[0]}" if len(days) == 1 else f" from {days[0]} to {days[-1]}"
    remarks = results.system_remarks
    name = results.run["system"]["name"]
    named = "" if name == "<lambda>" else f" ({name})"
    return [
        f"These results were measured on a real system{named}{when}, and a second run will differ.",
        *dict.fromkeys(line for fact in facts for line in fact["description"].splitlines()),
        *(remarks[topic] for topic in sorted(remarks)),
    ]


def _on_delays(results: Results) -> list[str]:
    if not results.records:
        return []
    tasks = measured.measured_tasks(results, results.main_setting)
    if tasks.empty:
        return ["No task was admitted, so there is no delay to compare."]
    errors = measured.errors_of(tasks)
    sentences = [
        f"The median error of the modelled delay was {number(errors['median_error'], '.1%')}, and "
        f"the 95th percentile was {number(errors['p95_error'], '.1%')}. The model got the outcome "
        f"right for {errors['outcomes_right']:.1%} of the {len(tasks):,} admitted tasks."
    ]
    if lost := errors["never_came_back"]:
        sentences.append(f"{lost:,} of them never came back, which counts as late.")
    return sentences


def paragraphs(results: Results, sample: Sample) -> list[str]:
    """What was measured, and how far the simulator was off in the main setting."""
    if not results.run["system"]:
        return []
    error = [
        *_on_delays(results),
        *measured.sentences_on_ranking(results, sample, results.main_setting),
        *sentence_on_main_setting(results),
    ]
    return [" ".join(sentences) for sentences in (_origin(results), error) if sentences]
