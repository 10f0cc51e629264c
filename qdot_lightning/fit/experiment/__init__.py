"""One likelihood covers a whole experiment, whose rates change with the conditions or with the stages of a pulse."""
