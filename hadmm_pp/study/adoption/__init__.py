"""PV, vehicles, heat pumps and batteries on more and more customers, placed at random."""
