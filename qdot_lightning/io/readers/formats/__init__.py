"""Each module here lists the channels of one file format, and `table` chooses among them."""
