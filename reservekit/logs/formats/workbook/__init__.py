"""Excel workbooks, whose cells are turned into CSV by a process of their own.
A workbook enters, and the sheet that holds the log leaves as a `Source`."""
