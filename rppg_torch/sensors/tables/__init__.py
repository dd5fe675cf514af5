"""Finding a table in a sensor's file, with its clock and the column that matters."""
