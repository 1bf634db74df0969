\Problem name: 

Minimize
OBJROW: -3 on -2 crates - tilt + drift - spare + kept
Subject To
room:  on + crates + 2 spare + kept <= 9.50000
constr(1):  drift >= -2
constr(2):  crates >= -4
Bounds
 0 <= on <= 1
crates <= 5
 crates Free
tilt <= -3
 tilt Free
 drift Free
 1 <= kept <= 1
Integers
on crates spare kept 
End
