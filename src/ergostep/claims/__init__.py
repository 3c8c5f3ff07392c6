"""Experiments on the results of Mattingly, Stuart and Tretyakov (SIAM J. Numer. Anal. 48, 2010)."""
