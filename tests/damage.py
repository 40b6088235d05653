"""Seeded damage to files, for the property tests of our parsers.

PARSER_CASES sets how many cases each parser gets.
"""

import os
import random

CASES = int(os.environ.get("PARSER_CASES", "300"))
PIECES = [
    *",;\t|\"'#=.[]{}()\\/ \n\r\0\x1a\x1b~_-+e0159",
    *"\ufeff\u2212\u00a0\u201c\u201d\u2028\u00b2\u0663\u00e9\u8868\U0001f600",
    *("nan", "inf", "-inf", "1e999", "1e-999", "1,234", "1.234", "9" * 400, "true", "none", '"""', "\r\n"),
    *("gain", "gain_db", "device", "round", "samples", "p_min_w", "notes", "[fleet]", "1979-05-27", "[[a]]"),
]
ENCODINGS = ("utf-8",) * 6 + ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp932")


def damaged_text(text, rng):
    for _ in range(rng.choice((1, 1, 1, 2, 3, 10))):
        start = rng.randrange(len(text) + 1)
        end = start + rng.choice((0, 0, 1, 1, 3, 30, 10_000))
        piece, other = rng.choices(PIECES, k=2)
        match rng.randrange(8):
            case 0:
                text = text.replace(other, piece, 50)
            case 1:
                text = text[:end] + text[start:]
            case 2:
                text = text[:start] + text[end:]
            case _:
                text = text[:start] + piece + text[end:]
    return text


def damaged_bytes(data, rng):
    start = rng.randrange(rng.choice((min(20, len(data)), len(data))) + 1)
    return (
        data[:start] + rng.randbytes(rng.choice((0, 1, 1, 4))) + data[start + rng.choice((1, 1, 4, 10**6)) :]
    )


def damaged_files(text):
    for seed in range(CASES):
        rng = random.Random(seed)
        data = damaged_text(text, rng).encode(rng.choice(ENCODINGS), "replace")
        yield damaged_bytes(data, rng) if rng.random() < 0.15 else data
