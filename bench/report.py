"""The results as a Markdown table and a chart."""

import html
import math

from bench.lab import Result

HEADER = "| Work | Ratio | Spread | Must | Aim | Medians |\n|---|---|---|---|---|---|"


def number(ratio: float) -> str:
    return f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.2f}"


def row(result: Result) -> str:
    sign = "≤" if result.lower_is_better else "≥"
    must, aim = (
        "" if target is None else f"{sign} {target:g} {'met' if result.reaches(target) else '**missed**'}"
        for target in (result.must, result.aim)
    )
    spread = f"{number(min(result.ratios))} to {number(max(result.ratios))}" if len(result.ratios) > 1 else ""
    return f"| {result.work} | {number(result.median)} | {spread} | {must} | {aim} | {result.figures} |"


def chart(results: list[Result]) -> str:
    """One bar for each row that has a target, on a log scale where further right is better."""

    def x(result: Result, ratio: float) -> float:
        return round(520 + 42 * math.log2(1 / ratio if result.lower_is_better else ratio), 1)

    parts, y = [], 34
    for result in results:
        if result.must is None:
            continue
        end, colour = x(result, result.median), "#2f7d5b" if result.reaches(result.must) else "#b3432f"
        low, high = sorted(x(result, ratio) for ratio in (min(result.ratios), max(result.ratios)))
        parts += [
            f'<text x="8" y="{y + 12}">{html.escape(result.work)}</text>',
            f'<rect x="{min(520, end)}" y="{y}" width="{abs(end - 520):.1f}" height="16" fill="{colour}"/>',
            f'<path d="M{low} {y + 8}H{high}M{x(result, result.must)} {y - 3}v22" stroke="#111"/>',
            f'<text x="{max(high, 520, x(result, result.must)) + 6}" y="{y + 12}">{number(result.median)}x</text>',
        ]
        y += 26
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 {y + 4}" font-family="sans-serif" font-size="12">',
            '<rect width="100%" height="100%" fill="#fff"/>',
            '<text x="8" y="18" font-weight="bold">Median ratio, on a log scale. Right is better. '
            "The thin line is the spread, and the tick the target.</text>",
            *parts,
            "</svg>\n",
        ]
    )
