"""From a model of points to a map of cells and to figures for districts, for every kind of fit."""
