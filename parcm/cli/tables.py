"""A study's errors and rates, as text, CSV, LaTeX and a plot. Nothing here is collective."""

import csv
import io
from pathlib import Path

from parcm.cli.rates import Study
from parcm.cli.record import Record
from parcm.output.convergence import Curve, plot_against_dofs, plot_convergence

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "*": r"*\allowbreak{}"},
    **{"π": "pi", "−": "-", "–": "-", "×": "*", "·": "*"},
}


def norm_name(order: int) -> str:
    return f"H{order}" if order else "L2"


def latex_text(text: str) -> str:
    """Users' text, with nothing left in it that LaTeX would act on."""
    return "".join(_LATEX.get(c, c if c.isascii() else "?") for c in " ".join(text.split()))


class Table(Study):
    def _rows(self) -> list[tuple[Record, list[tuple[float | None, float | None, bool]]]]:
        """Each run, with the error, the rate and the round-off mark of each order."""
        return [
            (run, [(self.error(run, s), rate[s], marks[s]) for s in self.orders])
            for run, rate, marks in zip(self.runs, self.rates_by_run, self.roundoff, strict=True)
        ]

    def _remarks(self, mark: str) -> list[str]:
        return (
            ["No exact solution was given, so errors are measured against the finest level."] * self.against_finest
            + ["A rate is the natural logarithm of the reduction for each degree."] * (self.varied == "degree")
            + ["Rates are in the mean cell size, which goes like the DoFs to the power -1/d."]
            * (self.varied == "accuracy")
            + [f"{mark} Round-off has taken over."] * any(map(any, self.roundoff))
        )

    def text(self) -> str:
        estimated = any(run.get("estimate") is not None for run in self.runs)
        lines = [
            f"{self.varied:>8}{'h':>11}{'DoFs':>12}"
            + "".join(f"{norm_name(s):>13} {'rate':>6}" for s in self.orders)
            + f"{'estimate':>11}" * estimated
        ]
        for run, entries in self._rows():
            cells = [
                f"{_shown(error, '.4e'):>13}{'*' if mark else ' '}{_shown(rate, '.2f'):>6}"
                for error, rate, mark in entries
            ]
            cells += [f"{_shown(run.get('estimate'), '.1e'):>11}"] * estimated
            lines.append(f"{self.size(run):>8}{run['h']:>11.4g}{run['dofs']:>12,}" + "".join(cells))
        if self.varied != "degree":
            lines.append(f"{'expected':>8}{'':>23}" + "".join(f"{rate:>20}" for rate in self.expected))
        return "\n".join(lines + self._remarks("*"))

    def csv(self) -> str:
        stream = io.StringIO()
        writer = csv.writer(stream, lineterminator="\n")
        adapted = self.varied == "accuracy"
        columns = [f"{name}_{order}" for order in self.orders for name in ("error", "rate", "roundoff")]
        writer.writerow([self.varied, "h", "cells", "dofs", *columns, *["estimate"] * adapted])
        for run, entries in self._rows():
            numbers = [number for error, rate, mark in entries for number in (error, rate, int(mark))]
            numbers += [run.get("estimate")] * adapted
            writer.writerow([self.size(run), run["h"], run["cells"], run["dofs"], *numbers])
        return stream.getvalue()

    def _norm_labels(self) -> list[str]:
        difference = f"{'u_*' if self.against_finest else 'u'} - {'u_I' if self.interpolant else 'u_h'}"
        gradients = ["", r"\nabla", *(rf"\nabla^{{{order}}}" for order in self.orders[2:])]
        return [rf"$\|{g}({difference})\|$" if g else rf"$\|{difference}\|$" for g in gradients]

    def latex(self) -> str:
        first = self.runs[0]
        size = {"box": "$n$", "refine": "level", "degree": "$k$", "accuracy": "accuracy"}[self.varied]
        rows = []
        for run, entries in self._rows():
            cells = [
                f"{_latex_number(error)}{'$^*$' * mark} & {_shown(rate, '.2f', '$', '--')}"
                for error, rate, mark in entries
            ]
            rows.append(" & ".join([str(self.size(run)), f"{run['dofs']:,}".replace(",", r"\,"), *cells]) + r" \\")
        if self.varied != "degree":
            rows += [
                r"\midrule",
                r"\multicolumn{2}{l}{expected} & " + " & ".join(f"& {r}" for r in self.expected) + r" \\",
            ]
        caption = "Interpolation" if self.interpolant else "Finite element"
        caption += f" errors of the $C^{{{first['smoothness']}}}$ element"
        caption += f" of degree {first['degree']}" * (self.varied != "degree") + f" in {first['dim']}D"
        if not self.against_finest:
            caption += rf", for $u = {{}}$\texttt{{{latex_text(str(first['settings']['exact']))}}}"
        lines = [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table}",
            r"\centering\small" if len(self.orders) < 4 else r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{' '.join([caption + '.', *self._remarks('$^*$')])}}}",
            rf"\begin{{tabular}}{{rr{'lr' * len(self.orders)}}}",
            r"\toprule",
            " & ".join([size, "DoFs", *(f"{label} & rate" for label in self._norm_labels())]) + r" \\",
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def plot(self, path: Path) -> None:
        curves = []
        for order, label in enumerate(self._norm_labels()):
            shown = [(run, entries[order]) for run, entries in self._rows() if entries[order][0]]
            sizes = [run[{"degree": "degree", "accuracy": "dofs"}.get(self.varied, "h")] for run, _ in shown]
            errors, marks = [entry[0] or 0.0 for _, entry in shown], [entry[2] for _, entry in shown]
            curves.append(Curve(label, sizes, errors, marks, self.expected[order]))
        if self.varied == "accuracy":
            dofs, estimates = ([run[key] for run in self.runs if run["estimate"]] for key in ("dofs", "estimate"))
            estimated = Curve("estimate, relative", dofs, estimates, [False] * len(dofs), self.expected[-1])
            plot_against_dofs(path, [*curves, estimated], self.runs[0]["dim"])
        else:
            plot_convergence(path, curves, over_degrees=self.varied == "degree")


def _shown(value: float | None, style: str, around: str = "", missing: str = "-") -> str:
    return missing if value is None else f"{around}{value:{style}}{around}"


def _latex_number(value: float | None) -> str:
    if value is None:
        return "--"
    mantissa, exponent = f"{value:.2e}".split("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$"
