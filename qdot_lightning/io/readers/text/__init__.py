"""This stage reads tables of text, as instruments and spreadsheets write them."""
