"""The forms in which a table can come: text, a workbook or JSON, alone, packed or in a folder."""
