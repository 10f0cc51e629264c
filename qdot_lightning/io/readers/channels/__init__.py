"""This stage finds which of a file's arrays are signals, and which only say when or where those were measured."""
