"""A study's errors and rates, as text, CSV, LaTeX and a plot. Nothing here is collective."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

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


class _Entry(NamedTuple):
    """What one run shows in one norm."""

    error: float | None
    rate: float | None
    roundoff: bool


class Table(Study):
    def _rows(self) -> list[tuple[Record, list[_Entry]]]:
        """Each run, with an entry for each order."""
        return [
            (run, [_Entry(self.error(run, order), rates[order], marks[order]) for order in self.orders])
            for run, rates, marks in zip(self.runs, self.rates_by_run, self.roundoff, strict=True)
        ]

    def _remarks(self, mark: str) -> list[str]:
        remarks = []
        if self.against_finest:
            remarks.append("No exact solution was given, so errors are measured against the finest level.")
        if self.varied == "degree":
            remarks.append("A rate is the natural logarithm of the reduction for each degree.")
        if self.varied == "accuracy":
            remarks.append("Rates are in the mean cell size, which goes like the DoFs to the power -1/d.")
        if any(any(marks) for marks in self.roundoff):
            remarks.append(f"{mark} Round-off has taken over.")
        return remarks

    def text(self) -> str:
        estimated = any(run.get("estimate") is not None for run in self.runs)
        heading = f"{self.varied:>8}{'h':>11}{'DoFs':>12}"
        heading += "".join(f"{norm_name(order):>13} {'rate':>6}" for order in self.orders)
        if estimated:
            heading += f"{'estimate':>11}"
        lines = [heading]
        for run, entries in self._rows():
            line = f"{self.size(run):>8}{run['h']:>11.4g}{run['dofs']:>12,}"
            for entry in entries:
                mark = "*" if entry.roundoff else " "
                line += f"{_shown(entry.error, '.4e'):>13}{mark}{_shown(entry.rate, '.2f'):>6}"
            if estimated:
                line += f"{_shown(run.get('estimate'), '.1e'):>11}"
            lines.append(line)
        if self.varied != "degree":
            lines.append(f"{'expected':>8}{'':>23}" + "".join(f"{rate:>20}" for rate in self.expected))
        return "\n".join(lines + self._remarks("*"))

    def csv(self) -> str:
        stream = io.StringIO()
        writer = csv.writer(stream, lineterminator="\n")
        adapted = self.varied == "accuracy"
        columns = [f"{name}_{order}" for order in self.orders for name in ("error", "rate", "roundoff")]
        if adapted:
            columns.append("estimate")
        writer.writerow([self.varied, "h", "cells", "dofs", *columns])
        for run, entries in self._rows():
            row = [self.size(run), run["h"], run["cells"], run["dofs"]]
            for entry in entries:
                row += [entry.error, entry.rate, int(entry.roundoff)]
            if adapted:
                row.append(run.get("estimate"))
            writer.writerow(row)
        return stream.getvalue()

    def _norm_labels(self) -> list[str]:
        reference = "u_*" if self.against_finest else "u"
        approximation = "u_I" if self.interpolant else "u_h"
        difference = f"{reference} - {approximation}"
        gradients = ["", r"\nabla", *(rf"\nabla^{{{order}}}" for order in self.orders[2:])]
        return [rf"$\|{g}({difference})\|$" if g else rf"$\|{difference}\|$" for g in gradients]

    def latex(self) -> str:
        first = self.runs[0]
        size = {"box": "$n$", "refine": "level", "degree": "$k$", "accuracy": "accuracy"}[self.varied]
        rows = []
        for run, entries in self._rows():
            cells = [str(self.size(run)), f"{run['dofs']:,}".replace(",", r"\,")]
            for entry in entries:
                mark = "$^*$" if entry.roundoff else ""
                cells += [_latex_number(entry.error) + mark, _shown(entry.rate, ".2f", "$", "--")]
            rows.append(" & ".join(cells) + r" \\")
        if self.varied != "degree":
            rows += [
                r"\midrule",
                r"\multicolumn{2}{l}{expected} & " + " & ".join(f"& {r}" for r in self.expected) + r" \\",
            ]
        caption = "Interpolation" if self.interpolant else "Finite element"
        caption += f" errors of the $C^{{{first['smoothness']}}}$ element"
        if self.varied != "degree":
            caption += f" of degree {first['degree']}"
        caption += f" in {first['dim']}D"
        if not self.against_finest:
            caption += rf", for $u = {{}}$\texttt{{{latex_text(str(first['settings']['exact']))}}}"
        caption = " ".join([caption + ".", *self._remarks("$^*$")])
        lines = [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table}",
            r"\centering\small" if len(self.orders) < 4 else r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{caption}}}",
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
        abscissa = {"degree": "degree", "accuracy": "dofs"}.get(self.varied, "h")
        curves = []
        for order, label in enumerate(self._norm_labels()):
            sizes, errors, marks = [], [], []
            for run, entries in self._rows():
                entry = entries[order]
                if entry.error:
                    sizes.append(run[abscissa])
                    errors.append(entry.error)
                    marks.append(entry.roundoff)
            curves.append(Curve(label, sizes, errors, marks, self.expected[order]))
        if self.varied == "accuracy":
            runs = [run for run in self.runs if run["estimate"]]
            dofs = [run["dofs"] for run in runs]
            estimates = [run["estimate"] for run in runs]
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
