"""The results of the paper, measured on the simulator and drawn."""
