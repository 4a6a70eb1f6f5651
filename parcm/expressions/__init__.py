"""Users' functions of position, with exact derivatives. It needs no MPI."""
