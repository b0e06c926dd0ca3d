g3 1 1 0	# every kind of segment, limit and constant. The optimum is 7.75, at (2, 1, 0.5, 4, 3)
 5 5 2 1 1	# variables, constraints, objectives, ranges, equalities
 1 1
 0 0
 2 3 2
 0 0 0 1
 0 0 0 0 0
 8 5
 0 0
 1 0 0 0 1
S0 2 priority
0 7
2 70000
S5 1 scale
1 0.25
V5 1 0	# y + (x - 3)^2
1 1
o5
o0
v0
n-3
n2
C0
v5
C1
n0
C2
n0
C3
n0
C4
n0
V6 0 6	# (y - 2)^2
o5
o0
v1
n-2
n2
O0 1	# maximise 10 - (x - 3)^2 - (y - 2)^2 - z^2
o1
n100010
o54
4
v5
v6
o5
v2
n2
n100000
O1 0
n0
d2
1 1.5
2 -0.5
x2
1 1.25
4 -1
r
1 100.25
0 1 3
2 0.5
4 -1
3
b
0 0 10
3
1 8
4 4
2 -5
k4
2
4
5
7
J0 2
0 0
1 0
J1 2
0 1
1 1
J2 1
2 1
J3 2
3 -1
4 1
J4 1
3 1
G0 3
0 0
1 1
2 0
G1 2
3 1
4 1
