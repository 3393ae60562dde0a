"""The `book` command: a spreadsheet of options in, prices, Greeks and implied vols out."""
