"""Files in and out: tables as people save them, dates, CSV for spreadsheets, and the netCDF container."""
