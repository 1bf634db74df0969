NAME          BLANK     FREE
ROWS
 N  OBJROW
 L  room
 G  constr(1)
 G  constr(2)
COLUMNS
    on OBJROW  -3.         room 1.          
    crates OBJROW  -2.         room 1.          
    crates constr(2) 1.          
    tilt OBJROW  -1.        
    drift OBJROW 1.           constr(1) 1.          
    spare OBJROW  -1.         room 2.          
    kept OBJROW 1.           room 1.          
RHS
    RHS room 9.5          constr(1)  -2.        
    RHS constr(2)  -4.        
BOUNDS
 BV BOUND on 1.          
 MI BOUND crates       -1e+30
 UI BOUND crates 5.          
 MI BOUND tilt       -1e+30
 UP BOUND tilt  -3.        
 FR BOUND drift        1e+30
 UI BOUND spare        1e+30
 FX BOUND kept 1.          
ENDATA
