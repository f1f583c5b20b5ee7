"""The kinds of panel in a picture, and what they share. Only rank 0 imports these."""
