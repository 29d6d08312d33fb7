"""How results are shown: the verdict, the blocks of the HTML report, and its figures."""
