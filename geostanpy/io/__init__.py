"""Files in and out: tables, maps, example data and saved fits."""
