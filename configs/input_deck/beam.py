"""Stands in for a legacy solver: it reads BEAM.INP, and prints a long report with Fortran's exponents."""

from pathlib import Path

cards = [line.split() for line in Path("BEAM.INP").read_text().splitlines() if line[:1] not in "*"]
deck = {name: [float(value) for value in values] for name, *values in cards}
(width, height), (length,), (load,), (modulus, density) = (
    deck[name] for name in ("SECT", "SPAN", "LOAD", "MATL")
)
stiffness = modulus * width * height**3 / 12


def fortran(value):
    return f"{value:20.12E}".replace("E", "D")


print("1                 C A N T I L E V E R\n\n   STATION          DEFLECTION")
for station in range(11):
    s = length * station / 10
    print(f"{station:10}{fortran(load * s * s * (3 * length - s) / (6 * stiffness))}")
print(f"\n TOTAL MASS . . . . . ={fortran(density * width * height * length)} KG")
print(f" ROOT STRESS  . . . . ={fortran(6 * load * length / (width * height**2))} PA")
print(f" TIP DEFLECTION . . . ={fortran(load * length**3 / (3 * stiffness))} M")
