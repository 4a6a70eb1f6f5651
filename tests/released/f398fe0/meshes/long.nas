SOL 101
CEND
  TITLE = a plate, with a wall
BEGIN BULK
$ points
PSHELL*                1               1              .1
GRID*                 10                           0.0-2          0.00D0
GRID*                 20                          50.0-2          0.00D0
GRID*                 30                         100.0-2          0.00D0
GRID*                 40                           0.0-2          0.50D0
GRID*                 50                          20.0-2          0.15D0
GRID*                 60                         100.0-2          0.50D0
GRID*                 70                           0.0-2          1.00D0
GRID*                 80                          50.0-2          1.00D0
GRID*                 90                         100.0-2          1.00D0
INCLUDE 'long.cells'
cbar*                  6              11              10              40
*                     0.              0.              1.
cbar*                  7              11              40              70
*                     0.              0.              1.
ENDDATA
