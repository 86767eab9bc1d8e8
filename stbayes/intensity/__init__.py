"""The Poisson process for counts in irregular plots (Ver Hoef and Jansen 2015)."""
