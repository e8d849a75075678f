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


def read_row(line: str) -> Result:
    work, median, spread, must, aim, figures = (cell.strip() for cell in line.split("|")[1:-1])
    targets = [float(cell.split()[1]) if cell else None for cell in (must, aim)]
    result = Result(work, [float(median)], figures, targets[0], targets[1], lower_is_better="≤" in must + aim)
    # Rounding can hide a narrow miss.
    if any("missed" in cell and float(cell.split()[1]) == result.median for cell in (must, aim)):
        result.ratios[0] += 1e-6 if result.lower_is_better else -1e-6
    result.ratios += map(float, spread.split(" to ") if spread else [])
    return result


def read_table(page: str) -> list[Result]:
    return [read_row(line) for line in page.split(f"{HEADER}\n")[1].split("\n\n")[0].splitlines()]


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
