"""The discrete problem as the methods see it: arrays, derivatives and their sizes."""
