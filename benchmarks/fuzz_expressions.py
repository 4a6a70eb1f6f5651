"""Feeds the parser mutated formulas: each must be evaluated or refused, promptly. Usage: [SECONDS] [SEED]"""

import faulthandler
import random
import sys
import time

import numpy as np

from parcm import InputError
from parcm.expressions.fields import Field
from parcm.expressions.placement import Placement

WORDS = [
    *"xyze()+-*/^.,_ 0123456789'\"[]{}:=<>#@%~\\\0\n\té²π−\ud800",
    *[
        "**",
        "//",
        "sin(",
        "atan2(",
        "sqrt(",
        "max(",
        "pow(",
        "abs(",
        "erf(",
        "sign(",
        "pi",
        "1e308",
        "1e-320",
        "0x1",
        "1j",
        "9**9",
        "lambda",
        "if",
        "for",
        "not",
        "None",
        "...",
    ],
]
seconds, seed = float(sys.argv[1]) if sys.argv[1:] else 600, int(sys.argv[2]) if sys.argv[2:] else 0
rng, points = random.Random(seed), np.array([[0.0, 0.3, -2], [0.0, 0.7, 5]])
corpus, tried, accepted, slowest = ["x", "sin(5*x)*y^2", "atan2(y, x)/(1+hypot(x, y))"], 0, 0, 0.0
end = time.monotonic() + seconds
while time.monotonic() < end:
    text = rng.choice(corpus)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randint(0, len(text)), rng.choice(corpus)
        piece = rng.choice(
            [rng.choice(WORDS), rng.choice(WORDS) * rng.randint(1, 3000), f"{rng.choice('+-*/^')}({other})", ""]
        )
        text = text[:at] + piece + text[at + rng.choice([0, 0, 1, 4]) :]
    faulthandler.dump_traceback_later(10, exit=True)
    begun = time.perf_counter()
    try:
        Field(text, "f", Placement.identity(2)).series(
            points[:, rng.randint(0, 1) : rng.randint(2, 3)], rng.randint(0, 3)
        )
        accepted += 1
        corpus = [*corpus[:3], *corpus[3:][-500:], text] if len(text) < 400 else corpus
    except InputError:
        pass
    except Exception:
        print(ascii(text))
        raise
    tried, slowest = tried + 1, max(slowest, time.perf_counter() - begun)
faulthandler.cancel_dump_traceback_later()
print(f"{tried:,} inputs, {accepted:,} accepted, no crash; the slowest took {slowest:.2f} s")
