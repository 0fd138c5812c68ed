"""The charts of the docs, in one style."""

from contextlib import contextmanager

from bench.common import DOCS, ROOT

OURS, OTHERS = "#14734a", "#b9c2cd"


@contextmanager
def chart(name, update, panels, height=3.0):
    """A row of panels to draw on. With `update` it is saved in the docs, else in build/bench."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    pyplot.rcParams |= {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9}
    figure, row = pyplot.subplots(1, panels, figsize=(9.0, height), layout="constrained")
    yield row
    path = (DOCS / "images" if update else ROOT / "build" / "bench") / name
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Drew {path.relative_to(ROOT)}")


def draw_times(name, update, labels, seconds_by_title):
    """A panel of bars for each title. The first bar is ours."""
    colours = [OURS] + [OTHERS] * (len(labels) - 1)
    with chart(name, update, len(seconds_by_title), height=2.3) as panels:
        for axes, (title, seconds) in zip(panels, seconds_by_title.items(), strict=True):
            axes.bar_label(axes.barh(labels, seconds, color=colours), fmt="%.2f", padding=3)
            axes.set(title=title, xlabel="seconds", xlim=(0, 1.25 * max(seconds)))
            axes.invert_yaxis()
            axes.tick_params(labelleft=axes is panels[0], left=False)


def draw_rates(name, update, xlabel, xs, lines_by_title):
    """A panel for each title. Its lines are {(group, test): the detection rates at `xs`}."""
    with chart(name, update, len(lines_by_title)) as panels:
        for axes, (title, lines) in zip(panels, lines_by_title.items(), strict=True):
            groups = list(dict.fromkeys(group for group, _ in lines))
            for (group, test), rates in lines.items():
                style, colour = "o-" if test == "chi2" else "x--", f"C{groups.index(group)}"
                axes.semilogx(xs, rates, style, color=colour, label=f"{group}, {test}")
            axes.set(title=title, xlabel=xlabel, ylabel="detection rate", ylim=(-0.05, 1.05))
        entries = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*entries, loc="outside right center", frameon=False)
