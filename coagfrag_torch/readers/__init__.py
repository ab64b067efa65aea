"""From files to data: cells, numerals, headings and units, and then series and spectra."""
