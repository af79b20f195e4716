"""Tables of text cells, from delimited text and workbooks, whatever they describe."""
