"""How a result shows itself in a notebook."""

from goalfem.adaptivity.results import Result
from goalfem.output import html, report
from goalfem.output.summary import summarise


def result_html(result: Result) -> str:
    """The answer, the table of steps and the convergence plot. This does not communicate."""
    summary = summarise(result)
    blocks = report.answer_blocks(summary) + report.step_tables(summary)
    if summary["steps"]:
        blocks.append(html.figure(report.convergence_image(summary)))
    return f'<div style="max-width:48rem">\n{"".join(blocks)}</div>'
