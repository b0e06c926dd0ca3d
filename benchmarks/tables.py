"""Prints the benchmarks' results as Markdown, ready for docs/benchmarks.md."""


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
