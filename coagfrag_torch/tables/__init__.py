"""From files to columns: cells, numerals, headers, arrays and instruments."""
