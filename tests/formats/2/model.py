def simulate(x, run):
    with open("calls", "a") as log:
        print(*x, file=log)
    if x[0] > 0.55:
        raise OverflowError("too hot")
    return {"cost": (x[0] - 2) ** 2 + (x[1] - run.stream(0).random()) ** 2, "heat": x[0]}
