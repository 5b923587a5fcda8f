"""Draw the README's chart of speed from the table of throughput. Run `python -m bench.chart`."""

from matplotlib.figure import Figure

from bench.pages import DOCS, table_path
from bench.pictures import save_picture

CHART = DOCS / "figures" / "speed.png"
_MODELS = {"Mixture": "Mixture cure", "Cox": "Cox", "Odds": "Proportional odds"}
_OURS = "#3f51b5"
_THEIRS = "#777777"


def read_table(text: str) -> list[dict[str, str]]:
    """The rows of a Markdown table, by its headings."""
    lines = [x for x in text.splitlines() if x.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in x.strip("|").split("|")] for x in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def draw(rows: list[dict[str, str]]) -> Figure:
    """Draw a line for each peer that was timed, from jaxcure's time to its own."""
    rows = [row for row in rows if row.get("Its ms")]
    if not rows:
        raise ValueError("The table has no peer's time. Install the R packages, and run it again.")
    figure = Figure(figsize=(7.5, 1.3 + 0.42 * len(rows)), layout="constrained")
    ax = figure.subplots()
    for place, row in enumerate(rows):
        ours, theirs = (float(row[name].replace(",", "")) for name in ("ms", "Its ms"))
        ax.plot([ours, theirs], [place, place], color="#cccccc", zorder=1)
        ax.scatter([ours, theirs], [place, place], color=[_OURS, _THEIRS], zorder=2)
        ratio = float(f"{float(row['Ratio'].replace(',', '')):.2g}")
        labels = [
            ("jaxcure", ours, (-7, 0), "right", _OURS),
            (row["Peer"], theirs, (7, 0), "left", "#444444"),
            (f"{ratio:,g}\N{MULTIPLICATION SIGN}", (ours * theirs) ** 0.5, (0, 7), "center", "k"),
        ]
        for text, time, offset, side, colour in labels:
            style = {"ha": side, "va": "center", "color": colour, "fontsize": 9}
            ax.annotate(text, (time, place), offset, textcoords="offset points", **style)
    ax.set_xscale("log")
    ax.margins(x=0.22)
    ax.set_ylim(len(rows) - 0.5, -0.7)
    ax.set_yticks(range(len(rows)), [f"{_MODELS[x['Model']]}, {x['Data']}" for x in rows])
    ax.xaxis.set_major_formatter(lambda x, _: f"{x:,g}")
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.set_xlabel("Milliseconds, on a log scale (jaxcure compiled, on 2 cores; R on 1)")
    ax.set_title("The time of one bootstrap replicate", loc="left")
    return figure


def main() -> None:
    table = table_path("benchmarks", "throughput").read_text(encoding="utf-8")
    save_picture(draw(read_table(table)), CHART)


if __name__ == "__main__":
    main()
